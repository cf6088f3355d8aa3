"""How strong instruments are, from the R of [p exogenous, q − p excluded instruments, x, y]."""

import numpy as np

WEAK_F = 10


def conditional_mixes(factor: np.ndarray, p: int, q: int) -> np.ndarray:
    """Column j gives regressor j less its 2SLS projection on the other endogenous regressors."""
    scale = np.linalg.norm(factor[p:-1, q:-1], axis=0)
    explained, m = factor[p:q, q:-1] / scale, len(scale)
    mixes = np.eye(m)
    for j in range(m):
        others = np.arange(m) != j
        mixes[others, j] = -np.linalg.lstsq(explained[:, others], explained[:, j])[0]
    return mixes / scale[:, None]


def instrument_strength(factor: np.ndarray, n: int, p: int, q: int) -> dict[str, np.ndarray]:
    """First-stage F, partial R², and the Sanderson–Windmeijer conditional F of each regressor."""
    explained, unexplained = factor[p:q, q:-1], factor[q:-1, q:-1]
    m = explained.shape[1]

    def f_statistic(mixes: np.ndarray, df: int) -> np.ndarray:
        fit, rest = (np.sum((part @ mixes) ** 2, 0) for part in (explained, unexplained))
        return (fit / df) / (rest / (n - q))

    return {
        "f": f_statistic(np.eye(m), q - p),
        "conditional_f": f_statistic(conditional_mixes(factor, p, q), q - p - m + 1),
        "partial_r2": np.sum(explained**2, axis=0) / np.sum(factor[p:-1, q:-1] ** 2, axis=0),
    }
