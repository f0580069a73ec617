"""One span in plain NumPy and SciPy, sharing no numerics with the package. Tests and benchmarks check against it."""

import itertools

import numpy as np
from scipy import constants
from scipy.integrate import cumulative_simpson, simpson, solve_bvp
from scipy.linalg import block_diag

import jaxisrs as ji
from jaxisrs.link.fiber import raman_spectrum

C_NM_THZ = constants.c / 1e3
DB = 10 / np.log(10)


def read(quantity, frequency_thz):
    if not isinstance(quantity, ji.Curve):
        return np.full(np.shape(frequency_thz), float(quantity))
    position = C_NM_THZ / frequency_thz if quantity.axis == "wavelength_nm" else frequency_thz
    return np.interp(position, quantity.points, quantity.value)


def fiber_beta2(fiber, frequency_thz):
    dispersion = read(fiber.dispersion_ps_nm_km, frequency_thz)
    if isinstance(fiber.dispersion_ps_nm_km, ji.Curve):
        return -dispersion * C_NM_THZ / (2 * np.pi * frequency_thz**2)
    nm = fiber.reference_nm
    two_pi_c = 2 * np.pi * C_NM_THZ
    beta3 = (nm / two_pi_c) ** 2 * (nm**2 * fiber.slope_ps_nm2_km + 2 * nm * dispersion)
    return -dispersion * nm**2 / two_pi_c + 2 * np.pi * beta3 * (frequency_thz - C_NM_THZ / nm)


def coupling(fiber, frequency_thz):
    """C[i, k], the gain of wave i for each watt in wave k."""
    f_i = frequency_thz[:, None]
    f_k = frequency_thz[None, :]
    offset_thz = np.abs(f_i - f_k)
    curve = fiber.raman_gain_per_w_km
    is_curve = isinstance(curve, ji.Curve)
    points, values = (curve.points, curve.value) if is_curve else raman_spectrum()
    gain = np.interp(offset_thz, np.append(0, points), np.append(0, values), right=0) * (1 if is_curve else curve)
    if fiber.raman_reference_nm is not None:
        reference_thz = C_NM_THZ / fiber.raman_reference_nm
        a_ref, a_stokes, a_i, a_k = (
            read(fiber.effective_area_um2, f) for f in (reference_thz, reference_thz - offset_thz, f_i, f_k)
        )
        gain = gain * np.maximum(f_i, f_k) / reference_thz * (a_ref + a_stokes) / (a_i + a_k)
    return np.where(f_k > f_i, gain, -gain * f_i / f_k) * (offset_thz > 0)


class TwinSpan:
    """A link's first span, solved by collocation with continuation in the Raman gain. Its NLI is for one fiber."""

    def __init__(self, link):
        self.span, self.channels = span, channels = link.spans[0], link.channels
        self.count = channels.count
        self.frequency_thz = np.append(channels.frequency_thz, span.pumps.frequency_thz)
        self.bandwidth_thz = channels.symbol_rate_gbd / 1e3
        self.forward = np.array([True] * self.count + [way == "forward" for way in span.pumps.direction])
        launch_dbm = np.append(channels.power_dbm, DB * np.log(span.pumps.power_mw))
        self.log_launch_w = (launch_dbm - 30 - np.where(self.forward, span.connector_in_db, span.connector_out_db)) / DB
        ends_km = np.cumsum([section.length_km for section in span.all_sections])
        cuts_km = np.append(span.losses.at_km, ends_km[:-1])
        order = np.argsort(cuts_km)
        self.edges_km = np.concatenate([[0], cuts_km[order], ends_km[-1:]])
        middles_km = (self.edges_km[:-1] + self.edges_km[1:]) / 2
        self.fibers = [span.all_sections[index].fiber for index in np.searchsorted(ends_km, middles_km)]
        self.couplings = np.array([coupling(fiber, self.frequency_thz) for fiber in self.fibers])
        self.solution = self._solve(np.append(span.losses.db, 0 * ends_km[:-1])[order] / DB)

        t = (1 - np.cos(np.linspace(0, np.pi, 801))) / 2
        self.z_km = self.edges_km[:-1, None] + np.diff(self.edges_km)[:, None] * t
        self.power_w = np.exp(self.solution.sol(t)).reshape(len(self.z_km), -1, len(t)).swapaxes(0, 1)
        self.rho = (self.power_w / self.power_w[:, :1, :1])[: self.count]  # channels, pieces, samples

    def _solve(self, point_losses):
        """The pieces between point losses and joints are stacked into one problem in t from 0 to 1."""
        sign = np.where(self.forward, 1, -1)
        loss = np.array([read(fiber.loss_db_km, self.frequency_thz) for fiber in self.fibers]) / DB
        pieces = np.diff(self.edges_km)
        gain = block_diag(*(pieces[:, None, None] * sign[:, None] * self.couplings))
        fall = (pieces[:, None] * sign * loss).reshape(-1, 1)

        def boundary(first, last):
            first = first.reshape(len(pieces), -1)
            last = last.reshape(len(pieces), -1)
            joints = first[1:] - last[:-1] + sign * point_losses[:, None]
            return np.append(np.where(self.forward, first[0], last[-1]) - self.log_launch_w, joints)

        t = (1 - np.cos(np.linspace(0, np.pi, 30))) / 2
        log_w = np.full((len(gain), len(t)), -20.0)
        strength = 0
        stride = 0
        while strength < 1:
            c = min(strength + stride, 1) * gain
            with np.errstate(all="ignore"):
                found = solve_bvp(
                    lambda _t, y, c=c: c @ np.exp(y) - fall,
                    boundary,
                    t,
                    log_w,
                    fun_jac=lambda _t, y, c=c: c[..., None] * np.exp(y),
                    tol=1e-4 if strength + stride >= 1 else 1e-1,
                    max_nodes=600,
                )
            if found.success:
                t = found.x
                log_w = found.y
                strength = strength + stride
                stride = max(1.5 * stride, 0.1)
            elif (stride := stride / 3) < 1e-4:
                raise RuntimeError("SciPy found no solution")
        return found

    def _integral(self, values):
        return sum(simpson(values[:, piece], x=z_km) for piece, z_km in enumerate(self.z_km))

    @property
    def gain_db(self):
        return DB * np.log(self.rho[:, -1, -1]) - self.span.connector_in_db - self.span.connector_out_db

    def _photon_w(self):
        return constants.h * 1e24 * self.frequency_thz[: self.count] * self.bandwidth_thz

    def raman_ase(self):
        offset_hz = 1e12 * (self.frequency_thz - self.frequency_thz[: self.count, None])
        temperature_k = np.array([fiber.temperature_k for fiber in self.fibers])[:, None, None]
        energy = constants.h * np.abs(offset_hz) / (constants.k * temperature_k)
        phonons = 1 / np.expm1(np.where(energy > 0, energy, 1))
        per_watt = np.abs(self.couplings[:, : self.count]) * (phonons + (offset_hz > 0))
        emission = np.einsum("pik,kpz->ipz", per_watt, self.power_w)
        return 2 * self._photon_w() * self._integral(emission / self.power_w[: self.count])

    def ase(self):
        """With a plain amplifier that restores the launch."""
        gain = 10 ** (-self.gain_db / 10)
        arriving_w = 10 ** ((self.channels.power_dbm + self.gain_db - 30) / 10)
        noise_figure = 10 ** (self.span.amplifier.noise_figure_db / 10)
        return self.raman_ase() + self._photon_w() * (noise_figure - 1 / np.maximum(gain, 1)) / arriving_w

    def double_rayleigh(self):
        inner = np.empty_like(self.rho)
        by_piece = [read(fiber.rayleigh_per_km, self.channels.frequency_thz) for fiber in self.fibers]
        kappa = np.transpose(by_piece)[..., None]
        before = 0
        for piece, z_km in enumerate(self.z_km):
            inner[:, piece] = before + kappa[:, piece] * cumulative_simpson(self.rho[:, piece] ** -2, x=z_km, initial=0)
            before = inner[:, piece, -1:]
        return self._integral(kappa * self.rho**2 * inner)

    def beta2(self, frequency_thz):
        return fiber_beta2(self.span.fiber, frequency_thz)

    def link_function(self, k, phi):
        """|∫ρ_k e^{jφz} dz|², exact for a ρ that is exponential between every fourth sample."""
        total = 0
        for z_km, rho in zip(self.z_km[:, ::4], self.rho[k, :, ::4], strict=True):
            rate = np.diff(np.log(rho)) / np.diff(z_km) + 1j * phi[:, None]
            total += np.sum(np.diff(rho * np.exp(1j * phi[:, None] * z_km)) / rate, axis=1)
        return np.abs(total) ** 2

    def overlap(self, i, k, spans=1):
        """The paper's I_ik, as the double integral that it is. The one over f1 is read from a running integral."""
        f_i, f_k, b_i, b_k = *self.frequency_thz[[i, k]], *self.bandwidth_thz[[i, k]]
        f2 = b_k * ((np.arange(4000) + 0.5) / 4000 - 0.5)
        nodes, weights = np.polynomial.legendre.leggauss(12)
        reach_thz = f_k + f2 - f_i
        r = np.abs(2 * np.pi**2 * reach_thz * (weights @ self.beta2(f_i + (nodes[:, None] + 1) / 2 * reach_thz)))
        r = np.maximum(r, 1e-9)
        scale = 20 / self.span.length_km
        phi = scale * np.sinh(np.linspace(0, np.arcsinh(r.max() * b_i / 2 / scale), 4000 * spans + 1))
        array_factor = np.abs(np.exp(1j * self.span.length_km * np.outer(phi, range(spans))).sum(1)) ** 2
        running = cumulative_simpson(self.link_function(k, phi) * array_factor, x=phi, initial=0)
        sides = (np.interp(r * np.minimum(b_i / 2, b_k / 2 + way * f2), phi, running) for way in (1, -1))
        return b_k * np.mean(sum(sides) / r)

    def nli(self, i, spans=1):
        """Channel i's SPM and XPM, as ratios to its power. Like spans add as fields."""
        density = self.power_w[: self.count, 0, 0] / self.bandwidth_thz
        each = density**2 * [self.overlap(i, k, spans) for k in range(self.count)]
        strength = 16 / 27 * read(self.span.fiber.gamma_per_w_km, self.frequency_thz[i]) ** 2
        return strength * each[i], 2 * strength * (each.sum() - each[i])

    def mixing(self, i, points=24):
        """The part of the full GN integral that SPM and XPM leave out, with channel i's profile for every wave."""
        f = self.frequency_thz
        b = self.bandwidth_thz
        density = self.power_w[: self.count, 0, 0] / self.bandwidth_thz
        phi = np.append(0, np.geomspace(1e-5, 1e4, 4000))
        table = self.link_function(i, phi)
        shares = (np.arange(points) + 0.5) / points - 0.5
        total = 0
        for k, n in itertools.product(set(range(self.count)) - {i}, repeat=2):
            f1 = f[k] + b[k] * shares[:, None]
            f2 = f[n] + b[n] * shares
            third = (np.abs((f1 + f2 - f[i])[..., None] - f[: self.count]) < b / 2) @ density
            mismatch = 4 * np.pi**2 * (f1 - f[i]) * (f2 - f[i]) * self.beta2((f1 + f2) / 2)
            total += density[k] * density[n] * b[k] * b[n] * np.mean(third * np.interp(np.abs(mismatch), phi, table))
        return 16 / 27 * read(self.span.fiber.gamma_per_w_km, f[i]) ** 2 * total / density[i]
