"""The methods as the literature states them: one band, one microphone and one frame at a time."""

import numpy as np


def soft(values, threshold):
    return values * np.maximum(0, 1 - threshold / np.maximum(np.abs(values), 1e-300))


def data_matrix(band, taps, delay):
    """(frame, tap * channel) from (channel, frame)."""
    channels, frames = band.shape
    matrix = np.zeros((frames, taps, channels), complex)
    for frame in range(frames):
        for tap in range(taps):
            if frame - delay - tap >= 0:
                matrix[frame, tap] = band[:, frame - delay - tap]
    return matrix.reshape(frames, -1)


def mclp(band, taps, delay, iterations, alpha, reweight_every, epsilon, grouped=False, relaxation=0.5):
    """Algorithm 1, with a column for each reference microphone. Returns y - X u."""
    level = np.sqrt(np.mean(np.abs(band) ** 2))
    y, matrix = band.T / level, data_matrix(band / level, taps, delay)
    inverse = np.linalg.inv(np.eye(matrix.shape[1]) + matrix.conj().T @ matrix)

    def size(values):
        return np.sqrt(np.mean(np.abs(values) ** 2, 1, keepdims=True)) if grouped else np.abs(values)

    def shrink(values, weights):
        return values * np.maximum(0, 1 - alpha * weights / np.maximum(size(values), 1e-300))

    z, u, weights = np.zeros_like(y), np.zeros((matrix.shape[1], len(band)), complex), 1
    for iteration in range(1, iterations + 1):
        reflected = 2 * shrink(z, weights) - z
        projected = inverse @ (u + matrix.conj().T @ (y - reflected))
        z = (1 - relaxation) * z + relaxation * (2 * (y - matrix @ projected) - reflected)
        u = (1 - 2 * relaxation) * u + 2 * relaxation * projected
        if iteration % reweight_every == 0:
            weights = epsilon / (epsilon + size(shrink(z, weights)))
    return (y - matrix @ u).T * level


def weighted_least_squares(matrix, target, weights):
    root = np.sqrt(weights)
    return target - matrix @ np.linalg.lstsq(matrix * root[:, None], target * root, rcond=None)[0]


def doa_function(spectrum, steering, sources, forgetting):
    """(frame, direction) from (channel, freq, frame) and (freq, channel, direction)."""
    channels, bands, frames = spectrum.shape
    energy = np.zeros((frames, steering.shape[-1]))
    for band in range(bands):
        covariance = np.zeros((channels, channels), complex)
        for frame in range(frames):
            y = spectrum[:, band, frame]
            covariance = (1 - forgetting) * np.outer(y, y.conj()) + forgetting * covariance
            noise_subspace = np.linalg.eigh(covariance)[1][:, : channels - sources]
            energy[frame] += np.sum(np.abs(noise_subspace.conj().T @ steering[band]) ** 2, 0)
    return 1 / energy


def geometric_separation(covariance, steering, iterations):
    covariance = covariance / np.linalg.norm(covariance)
    demixing, eye = steering.conj().T / len(steering), np.eye(steering.shape[1])
    for _ in range(iterations):
        outputs = demixing @ covariance @ demixing.conj().T
        crosstalk = outputs - np.diag(np.diag(outputs))
        gradient = crosstalk @ demixing @ covariance + (demixing @ steering - eye) @ steering.conj().T
        norms = (np.linalg.norm(x) for x in (steering.conj().T @ steering, demixing @ covariance, crosstalk))
        demixing = demixing - gradient / (next(norms) + 2 * next(norms) ** 2 + next(norms))
    return demixing


def residual_variance(band, demixing, steering):
    sources = demixing @ band
    terms = (
        np.abs(demixing[:, n, None]) * np.abs(band[n] - steering[n, :, None] * sources) ** 2 for n in range(len(band))
    )
    return sum(terms) / (len(band) - 1)


def angular_mixture(band, masks, prior, iterations):
    """Expectation maximisation for one band (channel, frame), with `masks` and `prior` (class, frame)."""
    channels = len(band)
    white = np.linalg.solve(np.linalg.cholesky(band @ band.conj().T), band)
    unit = white / np.linalg.norm(white, axis=0)
    distances = np.ones_like(masks)
    for _ in range(iterations):
        likelihoods = []
        for index, mask in enumerate(masks):
            shape = (unit * mask / distances[index]) @ unit.conj().T
            shape = shape / np.trace(shape) + 1e-4 * np.eye(channels)
            distances[index] = np.sum(unit.conj() * np.linalg.solve(shape, unit), 0).real
            likelihoods.append(prior[index] / np.linalg.det(shape).real / distances[index] ** channels)
        masks = np.array(likelihoods) / np.sum(likelihoods, 0)
    return masks
