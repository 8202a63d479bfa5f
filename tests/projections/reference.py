"""Each projection's matrix, built entry by entry from docs/model-format.md.

It shares no code with jlspark, and not even NumPy's generator.
"""

import math
from functools import cache
from statistics import NormalDist

import numpy as np
from scipy.linalg import hadamard

MASK = 2**64 - 1


@cache
def philox(counter, seed, stream):
    """Philox4x64-10 (Salmon, Moraes, Dror and Shaw, 2011)."""
    a, b, c, d = counter, 0, 0, 0
    for _ in range(10):
        p, q = 0xD2E7470EE14C6C93 * a, 0xCA5A826395121157 * c
        a, b, c, d = q >> 64 ^ b ^ seed, q & MASK, p >> 64 ^ d ^ stream, p & MASK
        seed, stream = (seed + 0x9E3779B97F4A7C15) & MASK, (stream + 0xBB67AE8584CAA73B) & MASK
    return a, b, c, d


def word(seed, stream, position):
    return philox(position // 4 + 1, seed, stream)[position % 4]


def uniform(raw):
    return ((raw >> 12) + 0.5) / 2**52


def normal(raw):
    return NormalDist().inv_cdf(uniform(raw))


def sign(raw, bit):
    return -1 if raw >> bit & 1 else 1


def matrix(method, d, m, seed):
    """S, with m rows and d columns."""
    if method in ("srht", "fjlt"):
        padded = 2 ** math.ceil(math.log2(d))
        signs = [sign(word(seed, 5, j // 64), j % 64) for j in range(d)]
        sampler = (srht_sampler if method == "srht" else fjlt_sampler)(padded, m, seed)
        return sampler @ hadamard(padded)[:, :d] * signs
    s = np.zeros((m, d))
    count = min(8, m) if method == "sparse" else 1
    for j in range(d):
        if method in ("sparse", "countsketch"):
            for b in range(count):
                raw, low, high = word(seed, 4, j * count + b), b * m // count, (b + 1) * m // count
                s[low + (raw >> 1) % (high - low), j] = sign(raw, 0) / math.sqrt(count)
            continue
        for i in range(m):
            if method == "gaussian":
                entry = normal(word(seed, 1, j * m + i))
            elif method == "rademacher":
                entry = sign(word(seed, 2, j * math.ceil(m / 64) + i // 64), i % 64)
            else:
                entry = math.sqrt(3) * [1, -1, 0, 0, 0, 0][word(seed, 3, j * m + i) % 6]
            s[i, j] = entry / math.sqrt(m)
    return s


def srht_sampler(padded, m, seed):
    order = list(range(padded))
    for i in range(m):
        j = i + word(seed, 6, i) % (padded - i)
        order[i], order[j] = order[j], order[i]
    return np.eye(padded)[sorted(order[:m])] / math.sqrt(m)


def fjlt_sampler(padded, m, seed):
    q = min(1, math.ceil(math.log(1e6 * padded)) / padded)
    flat, place, t = np.zeros(m * padded), -1, 0
    while True:
        place += 1 + (int(math.log(uniform(word(seed, 7, t))) / math.log1p(-q)) if q < 1 else 0)
        if place >= len(flat):
            return flat.reshape(m, padded)
        flat[place] = normal(word(seed, 8, t)) / math.sqrt(q * len(flat))
        t += 1
