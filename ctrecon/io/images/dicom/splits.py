"""Trees that keep their patients in folders named train, val and test."""

from ctrecon.io.images.dicom.entries import Entry

SPLITS = ("train", "val", "test")


def by_split_folder(entries: list[Entry]) -> dict[str, list[Entry]]:
    """Files by the split folder that they are in ("" for none), if there is a train folder."""
    paths = [entry.folder.lower().split("/") for entry in entries]
    for depth in (0, 1):  # a zip often wraps everything in one folder
        names = [path[depth] if depth < len(path) else "" for path in paths]
        if "train" in names:
            folders: dict[str, list[Entry]] = {}
            for entry, name in zip(entries, names, strict=True):
                folders.setdefault(name if name in SPLITS else "", []).append(entry)
            return folders
        if len(set(names) - {"", "__macosx"}) > 1:
            break
    return {}
