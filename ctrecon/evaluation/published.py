"""The MCG paper's own table, for reports that follow its setting."""

from ctrecon.evaluation.tables import TextTable

PUBLISHED = TextTable(
    "As published, on other data and another scale",
    [
        {"Method": method, "18 views, PSNR / SSIM": sparse, "30 views, PSNR / SSIM": denser}
        for method, sparse, denser in (
            ("FISTA-TV", "21.57 / 0.791", "23.92 / 0.861"),
            ("cGAN", "24.38 / 0.823", "27.45 / 0.927"),
            ("SIN-4c-PRN", "26.96 / 0.850", "30.23 / 0.917"),
            ("Score-CT", "29.85 / 0.897", "31.97 / 0.913"),
            ("MCG", "33.57 / 0.956", "36.09 / 0.971"),
        )
    ],
    "Chung, Sim, Ryu and Ye, NeurIPS 2022: their own reconstructions of the AAPM data, on an "
    "intensity scale that they do not publish. Not measured here. Only the order of the methods "
    "compares with the other tables.",
)
