"""The vectors of the factored steps."""

from ..sides import Slot


class Split(Slot):
    """POINT is z, SLOPE is g and METRIC is P. Each point has its g, and PULL = −Kz − c, which is g at a solution."""

    SIGN: int  # 1 for a column and −1 for a row
    SCALE: int
    WEIGHT: int
    RELAXATION: int
    IS_FAMILY: int
    # What was moved from the term into K and c.
    OWN_CURVATURE: int
    CENTER: int
    TILT: int
    # The merged rows that give the bounds, or −1.
    LOWER_ROW: int
    UPPER_ROW: int
    # As in `Buffer`, from the last step, or NaN.
    SAVED: int
    ALSO_SAVED: int
    PULL: int
    BASE: int  # the point of the last check
    STEP: int  # what the factor takes and gives
    MEAN_POINT: int
    MEAN_SLOPE: int
    MEAN_PULL: int
    TOTAL: int
    TOTAL_SLOPE: int
    ANCHOR: int
    ANCHOR_SLOPE: int
    # For the first balance, sums over each connected component.
    X_SIZE: int
    Y_SIZE: int
    X_ROOM: int
    Y_ROOM: int
    ROW_ROOM: int
    COLUMNS: int
    CURVATURE: int
