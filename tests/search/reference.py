"""Slow, plain versions of what the package does, written from docs/model-format.md."""

import numpy as np
from scipy.spatial.distance import cdist


def clustered(count, width, seed=0):
    """Rows around 12 centres, with a falling spectrum, lengths that vary, and an offset."""
    shared, random = np.random.default_rng(width), np.random.default_rng(seed)
    centres, turn = shared.normal(size=(12, width)), np.linalg.qr(shared.normal(size=(width,) * 2))
    noise = random.normal(size=(count, width)) * 3 / np.sqrt(np.arange(1, width + 1))
    rows = (centres[random.integers(12, size=count)] + noise) @ turn[0] + 0.5
    return rows * random.uniform(0.7, 1.4, size=(count, 1))


def distances(queries, rows, metric="euclidean"):
    queries, rows = np.asarray(queries, float), np.asarray(rows, float)
    if metric == "cosine":  # 1 less a cosine would lose the digits of a small angle
        return cdist(unit(queries), unit(rows), "sqeuclidean") / 2
    return -queries @ rows.T if metric == "inner_product" else cdist(queries, rows)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def nearest(queries, rows, k, metric="euclidean"):
    return np.argsort(distances(queries, rows, metric), axis=1, kind="stable")[:, :k]


def recall(found, true):
    return np.mean([len(set(a) & set(b)) / len(b) for a, b in zip(found, true, strict=True)])


def mix(word):
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def check(code, identity, bits):
    rest = [1, code[0] % 2 ** (8 - bits), *code[1:]]
    keys = [
        mix((int(identity, 16) + (j + 1) * 0x9E3779B97F4A7C15) % 2**64) for j in range(len(rest))
    ]
    return mix(sum(a * b for a, b in zip(rest, keys, strict=True)) % 2**64) >> 64 - bits


def decode(code, values, arrays):
    """The row and the extra of one code, from model.json's values and the stored arrays."""
    text = iter("".join(f"{byte:08b}" for byte in code))

    def read(count):
        return int("0" + "".join(next(text) for _ in range(count)), 2)

    assert read(values["check_bits"]) == check(code, values["identity"], values["check_bits"])
    centre, gain, extra = (
        arrays[name][read(int(np.log2(len(arrays[name]))))]
        for name in ("centres", "gains", "extras")
    )
    point, path = centre.astype(float), [0, 0, 0]
    for j, bits in enumerate(arrays["bits"].tolist()):
        field = read(bits)
        path.append(field % 2)
        subset = 2 * (path[-1] ^ path[-2] ^ path[-4]) + path[-3]
        level = arrays["levels"][2 ** (bits + 1) - 4 + 4 * (field // 2) + subset]
        point[j] += gain * arrays["scales"][j] * level
    assert set(text) <= {"0"}
    return arrays["mean"] + values["unit"] * (arrays["basis"] @ point), extra
