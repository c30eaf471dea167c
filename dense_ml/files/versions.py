"""Every stored format carries a version, and none from a later release is guessed at."""

from dense_ml.errors import InputError


def check_format(found: int, newest: int, what: str) -> None:
    if found > newest:
        raise InputError(f"{what} has format version {found}, and this release reads up to {newest}. Upgrade DeNSE.")
