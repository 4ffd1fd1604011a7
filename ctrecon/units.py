"""The fixed intensity scales."""

AIR_HU = -1000.0
MAX_HU = 3071.0
# Teeth and the densest bone stay below it.
METAL_HU = 3500.0
WATER_ATTENUATION_PER_MM = 0.0192
# A metre and a half of water. No photon gets through more.
LARGEST_LINE_INTEGRAL = 30.0

# Solvers work on x = (HU - AIR_HU) / HU_PER_UNIT: air is 0, water 0.5, and x is
# proportional to attenuation, so that projecting x is linear.
HU_PER_UNIT = 2000.0

# Black and white, wherever photographs pass for HU. Solvers see them as 0 and 1.
PHOTO_RANGE = (AIR_HU, AIR_HU + HU_PER_UNIT)
# Organs and muscle, with or without contrast agent; not fat, lung or bone.
SOFT_TISSUE_HU = (-20.0, 200.0)
WINDOWS_HU = {
    "soft tissue": (-160, 240),
    "lung": (-1000, 200),
    "bone": (-450, 1050),
    "brain": (0, 80),
}
