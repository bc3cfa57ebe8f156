"""OFDM with the normal cyclic prefix of 5G NR, sample by sample."""

import numpy as np

SIZE, PREFIX, SYMBOLS = 2048, 144, 48


def through_path(delay, shift, spacing):
    """The power that a path of gain 1 leaves in a symbol's own place, and the power of the rest."""
    sent = np.exp(0.5j * np.pi * np.random.default_rng(0).integers(4, size=(SYMBOLS, SIZE)))
    bodies = np.fft.ifft(sent, norm="ortho")
    signal = np.hstack([bodies[:, -PREFIX:], bodies]).ravel()
    late = round(delay * spacing * SIZE)
    turning = np.exp(2j * np.pi * shift / spacing / SIZE * np.arange(len(signal)))
    windows = (np.roll(signal, late) * turning).reshape(SYMBOLS, -1)[:, PREFIX:]
    received = np.fft.fft(windows, norm="ortho")
    ideal = sent * np.exp(-2j * np.pi * late * np.arange(SIZE) / SIZE)
    gains = (received * ideal.conj()).mean(1, keepdims=True)
    return np.array([(abs(gains) ** 2).mean(), (abs(received - gains * ideal) ** 2).mean()])


def through_taps(delays, powers, doppler, spacing):
    """The same for independent taps, whose waves come from all sides."""
    shifts = doppler * np.cos(np.pi * (np.arange(3) + 0.5) / 3)
    each = [np.mean([through_path(x, shift, spacing) for shift in shifts], 0) for x in delays]
    return np.asarray(powers) @ each
