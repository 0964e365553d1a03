"""The evidence, slowly and plainly: dense matrices, loops, and none of the package's own code."""

import functools

import numpy as np
from scipy import ndimage, signal, special
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

DIRECTIONS = [(1, 0), (-1, 0), (0, 1), (0, -1)]


def rays(x, y, p, core=0):
    """Through an SIE and shear. Within `core` of its centre, the SIE's deflection fades."""
    z, turn = x + 1j * y, np.exp(1j * np.radians(p["theta"] + 90))
    w, e = (z - p["x0"] - 1j * p["y0"]) / turn, np.sqrt(1 - p["q"] ** 2)
    omega = np.hypot(p["q"] * w.real, w.imag)
    alpha = p["b"] / e * (np.arctan(e * w.real / omega) + 1j * np.arctanh(e * w.imag / omega))
    if core:
        u = np.minimum(abs(w) / core, 1)
        alpha *= 1.5 * u - 0.5 * u**3
    beta = z - alpha * turn - p["gamma"] * np.exp(2j * np.radians(p["phi"] + 90)) * z.conj()
    return np.column_stack([beta.real.ravel(), beta.imag.ravel()])


class Mesh:
    def __init__(self, points):
        self.points, self.mesh = points, Delaunay(points)
        self.interior = ~np.isin(np.arange(len(points)), self.mesh.convex_hull)

    def weights(self, targets):
        matrix = np.zeros((len(targets), len(self.points)))
        for row, target, k in zip(
            matrix, targets, self.mesh.find_simplex(targets, tol=1e-9), strict=True
        ):
            if k >= 0:
                corners = self.mesh.simplices[k]
                row[corners] = np.linalg.solve([*self.points[corners].T, [1, 1, 1]], [*target, 1])
        return matrix

    def probe(self, i, direction):
        """The weights where a step from vertex i meets the opposite edge, and its length."""
        for triangle in self.mesh.simplices[(self.mesh.simplices == i).any(axis=1)]:
            a, b = triangle[triangle != i]
            edge = self.points[a] - self.points[b]
            length, share = np.linalg.solve(
                np.transpose([direction, edge]), self.points[a] - self.points[i]
            )
            if length > 0 and 0 <= share <= 1:
                row = np.zeros(len(self.points))
                row[[a, b]] = 1 - share, share
                return row, length
        raise AssertionError("an interior vertex has a triangle on every side")

    def curvature(self):
        matrix = np.eye(len(self.points))
        for i in np.flatnonzero(self.interior):
            matrix[i] = sum(self.slope(i, direction) for direction in DIRECTIONS)
        return matrix

    def slope(self, i, direction):
        row, length = self.probe(i, direction)
        return (row - np.eye(len(row))[i]) / length

    def gradient(self, values):
        gradient = np.zeros((len(values), 2))
        for i in np.flatnonzero(self.interior):
            for axis in (0, 1):
                (ahead, a), (behind, b) = (self.probe(i, d) for d in DIRECTIONS[2 * axis :][:2])
                gradient[i, axis] = (ahead - behind) @ values / (a + b)
        return gradient


def nearer(polygon, own, other):
    """The part of a convex polygon that is nearer to `own` than to `other`. Points are complex."""
    side = [((z - (own + other) / 2) / (own - other)).real for z in polygon]
    part = []
    for k in range(len(polygon)):
        if (side[k - 1] > 0) != (side[k] > 0):
            share = side[k - 1] / (side[k - 1] - side[k])
            part.append(polygon[k - 1] + share * (polygon[k] - polygon[k - 1]))
        if side[k] > 0:
            part.append(polygon[k])
    return part


def area(polygon):
    return sum((polygon[k - 1].conjugate() * z).imag for k, z in enumerate(polygon)) / 2


class Sibson(Mesh):
    """Natural neighbours by their definition, with no triangles: a target's weight on a vertex is
    the area that it takes from that vertex's Voronoi cell. Seven distant vertices hold zero."""

    def __init__(self, points):
        self.points, self.interior = points, np.ones(len(points), bool)
        z = points @ [1, 1j]
        radius = np.mean(abs(z - z.mean()) ** 8) ** (1 / 8)
        ring = z.mean() + 10 * radius * np.exp(2j * np.pi * (np.arange(7) + 0.3) / 7)
        self.sites, self.cells = [*z.tolist(), *ring.tolist()], []
        for site in self.sites:
            cell = [1e3 * corner for corner in (1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j)]
            for other in set(self.sites) - {site}:
                cell = nearer(cell, site, other)
            self.cells.append(cell)

    def weights(self, targets):
        pairs = list(zip(self.cells, self.sites, strict=True))
        taken = np.array(
            [[area(nearer(cell, complex(*t), site)) for cell, site in pairs] for t in targets]
        )
        return taken[:, :-7] / taken.sum(axis=1, keepdims=True)

    @functools.cache  # noqa: B019
    def probe(self, i, direction):
        """One step away: the rms distance to the six nearest vertices."""
        step = np.sqrt(np.sort(((self.points - self.points[i]) ** 2).sum(axis=1))[1:7].mean())
        return self.weights([self.points[i] + step * np.array(direction)])[0], step


class Lattice(Mesh):
    def __init__(self, shape, extent, extrapolate):
        self.x, self.y = np.linspace(*extent[:2], shape[1]), np.linspace(*extent[2:], shape[0])
        self.shape, self.extrapolate = shape, extrapolate
        self.points = np.array([(x, y) for y in self.y for x in self.x])
        self.interior = np.pad(np.ones(np.subtract(shape, 2), bool), 1).ravel()

    def weights(self, targets):
        def along(nodes, value):
            row = np.zeros(len(nodes))
            if self.extrapolate or nodes[0] <= value <= nodes[-1]:
                k = np.clip(np.searchsorted(nodes, value) - 1, 0, len(nodes) - 2)
                share = (value - nodes[k]) / (nodes[1] - nodes[0])
                row[k : k + 2] = 1 - share, share
            return row

        return np.array([np.outer(along(self.y, y), along(self.x, x)).ravel() for x, y in targets])

    def probe(self, i, direction):
        j = i + direction[0] + direction[1] * self.shape[1]
        return np.eye(len(self.points))[j], np.linalg.norm(self.points[j] - self.points[i])

    def curvature(self):
        matrix = np.eye(len(self.points))
        for i in np.flatnonzero(self.interior):
            matrix[i] = sum(self.slope(i, d) / self.probe(i, d)[1] for d in DIRECTIONS)
        return matrix

    def gradient(self, values):
        up, across = np.gradient(np.reshape(values, self.shape), self.y, self.x, edge_order=2)
        return np.column_stack([across.ravel(), up.ravel()])


def precision(grid, p):
    """C⁻¹."""
    eye = np.eye(len(grid.points))
    if p["type"] == "identity":
        return eye
    if p["type"] == "curvature":
        return grid.curvature().T @ grid.curvature()
    if p["type"] == "gradient":
        rows = [
            grid.slope(i, d) / 2**0.5 for i in np.flatnonzero(grid.interior) for d in DIRECTIONS
        ]
        operator = np.vstack([*rows, eye[~grid.interior]])
        return operator.T @ operator
    d = cdist(grid.points, grid.points) / p["length"]
    if p["type"] == "matern":
        nu, z = p["nu"], np.sqrt(2 * p["nu"]) * d + eye
        kernel = np.where(eye, 1, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z))
    else:
        kernel = np.exp(-d if p["type"] == "exponential" else -(d**2) / 2)
    return np.linalg.inv(kernel + p["nugget"] * eye)


def noise_covariance(sigma, mask, correlation):
    pixels, reach = np.argwhere(mask), len(correlation) // 2
    covariance = np.zeros((len(pixels),) * 2)
    for i, pixel in enumerate(pixels):
        for j, lag in enumerate(pixels - pixel):
            if np.abs(lag).max() <= reach:
                covariance[i, j] = correlation[lag[0] + reach][lag[1] + reach]
    return covariance * np.outer(sigma[mask], sigma[mask])


def on_arcs(data, light):
    """Pixels on and beside those whose smoothed light, less that of the lens, is above 2σ."""
    mask = data["mask"]
    d, sigma = data["image"][mask], data["sigma"][mask]
    rest, weights = d, 1 / sigma
    for _ in range(8 if light else 0):  # a fit that gives little weight to what rises above it
        shapes = np.transpose(light)
        rest = d - shapes @ np.linalg.pinv(shapes * weights[:, None]) @ (d * weights)
        weights = 1 / sigma / (1 + (np.maximum(rest, 0) / (1.5 * sigma)) ** 2)
    lensed = np.zeros(mask.shape)
    lensed[mask] = rest
    bright = mask & (ndimage.gaussian_filter(lensed, 1, mode="constant") > 2 * data["sigma"])
    box = np.zeros_like(mask)
    box[ndimage.find_objects(1 * mask)[0]] = True
    return ndimage.binary_dilation(bright) & box


def vertex_pixels(data, grid, seen, light):
    """Rows and columns of one pixel in each n×n block. `seen` pixels send light into the mask."""
    n, thin, chosen = grid["n"], grid.get("thin", 1), []
    (height, width), offset, arcs = seen.shape, (n - 1) // 2, on_arcs(data, light)
    for top in range(0, height - offset, n):
        for left in range(0, width - offset, n):
            row, column = height - 1 - top - offset, left + offset
            if grid["region"] == "mask" and not seen[::-1][top : top + n, left : left + n].any():
                continue
            if arcs[row, column] or (row // n % thin == 0 and column // n % thin == 0):
                chosen.append((row, column))
    return tuple(np.transpose(chosen))


def interpolated(psf, rows, columns):
    """By a quintic spline: through the samples or, as the peak gets too sharp, their roots."""
    row, column = np.unravel_index(psf.argmax(), psf.shape)
    beside = [psf[row + i, column + j] / psf.max() for i, j in DIRECTIONS]
    share = np.clip((1.6 - 2.3548 / np.sqrt(-np.log(beside).sum() / 2)) / 0.25, 0, 1)
    plain, root = (
        ndimage.map_coordinates(image, [rows, columns], order=5, mode="grid-constant")
        for image in (psf, np.sqrt(psf))
    )
    return (1 - share) * plain + share * root * abs(root)


def spreading(rows, columns, pixels, subpixels):
    """The weight of each ray, at these rows and columns, in each of these pixels' cells."""
    box = np.ones(subpixels) / subpixels
    spline = np.convolve(np.convolve(box, box), box)
    lags = (np.arange(len(spline)) - (len(spline) - 1) / 2) / subpixels
    down, across = (
        np.isclose(ray.ravel()[:, None] - cell.ravel()[:, None, None], lags) @ spline
        for ray, cell in zip((rows, columns), pixels, strict=True)
    )
    return down * across


def cell_kernel(psf, subpixels):
    """That which, after the spreading, is nearest to the interpolated PSF."""
    axes = [(np.arange(1, (n + 2) * subpixels - 1) + 0.5) / subpixels - 1.5 for n in psf.shape]
    places = np.meshgrid(*axes, indexing="ij")
    responses = spreading(*places, np.indices(psf.shape), subpixels).T
    kernel = np.linalg.lstsq(responses, interpolated(psf, *places).ravel())[0]
    return kernel.reshape(psf.shape) * psf.sum() / kernel.sum()


class System:
    """The unknowns that are solved for: the source, the lens light and whatever is then added.

    `light` holds unblurred images, padded. `local_rms` gives the weights of the source's prior at
    rows of points, and `bend` gives the deflection of a δψ that is traced exactly, as rows.
    """

    def __init__(
        self,
        data,
        lens,
        grid,
        source,
        light=(),
        correlation=((1,),),
        subpixels=1,
        local_rms=lambda points: np.ones(len(points)),
        bend=lambda x, y: 0,
        effective=True,
    ):
        image, sigma, mask, pixel = (data[k] for k in ("image", "sigma", "mask", "pixel"))
        y, x = (np.indices(image.shape) - (np.reshape(image.shape, (2, 1, 1)) - 1) / 2) * pixel
        units, psf = np.eye(image.size).reshape(-1, *image.shape), data["psf"] / data["psf"].sum()
        kernel = cell_kernel(psf, subpixels) if effective and subpixels > 1 else psf
        self.blur = np.array([signal.convolve2d(unit, kernel, "same")[mask] for unit in units]).T
        self.x, self.y, self.seen = x, y, self.blur.any(axis=0)
        light = [signal.convolve2d(shape, psf, "valid")[mask] for shape in light]
        natural = grid.get("interpolation") == "natural"
        if "n" in grid:
            at = vertex_pixels(data, grid, self.seen.reshape(image.shape), light)
            vertices = rays(x[at], y[at], lens, natural * grid["n"] * pixel) - bend(x[at], y[at])
            self.mesh = Sibson(vertices) if natural else Mesh(vertices)
        else:
            self.mesh = Lattice(grid["shape"], grid["extent"], False)
        shifts = (np.arange(subpixels) - (subpixels - 1) / 2) * pixel / subpixels
        self.places = [(x + dx, y + dy) for dx in shifts for dy in shifts]
        self._shares = np.array([np.eye(image.size)] * subpixels**2)
        if effective:  # only rays that can light the mask are traced
            pixels = np.indices(image.shape)
            steps = [np.reshape([dy, dx], (2, 1, 1)) / pixel for dx in shifts for dy in shifts]
            shares = [spreading(*pixels + step, pixels, subpixels) for step in steps]
            self._shares = np.array(shares) * self.seen
        self._shares /= self._shares.sum(axis=(0, 2))[:, None] + 1e-300
        # On a smooth sky that has the effect of this kernel, which has the same variance.
        half = effective * (1 - subpixels**-2) / 8
        kernel = np.outer(*[[half, 1 - 2 * half, half]] * 2)
        near = np.array([signal.convolve2d(unit, kernel, "same").ravel() for unit in units])
        near = np.where(np.outer(self.seen, self.seen), near, np.eye(image.size))
        self._smoothing = near / near.sum(axis=1, keepdims=True)
        self._centres = rays(x, y, lens) - bend(x, y)
        self.rays = [rays(*place, lens) - bend(*place) for place in self.places]
        self.weights = [self.mesh.weights(landed) for landed in self.rays]
        self.covariance, self.d = noise_covariance(sigma, mask, correlation), image[mask]
        self.noise = np.linalg.inv(self.covariance)
        self.terms = {"data_norm": -len(self.d) / 2 * np.log(2 * np.pi)}
        self.terms["log_det_noise"] = -np.linalg.slogdet(self.covariance)[1] / 2
        self.operator, self.prior = np.zeros((len(self.d), 0)), np.zeros((0, 0))
        w = local_rms(self.mesh.points)
        inverse = precision(self.mesh, source) / np.outer(w, w)
        self.add(self.blur @ self.cells(self.weights), inverse, source["lambda"], "source")
        for blurred in light:
            self.add(10 * np.abs(self.d).max() * blurred[:, None], np.eye(1))
        self.source = s = self.r[: len(w)]
        if natural:  # the slope is that of the source less its white part, the nugget
            s = s - source.get("nugget", 0) * w**2 * (inverse @ s)
        slopes = self.mesh.gradient(s)
        self.slopes = [to_rays @ slopes for to_rays in self.weights]

    def cells(self, by_ray):
        """Each pixel's average of the rays about it, from an array for each sub-pixel."""
        return sum(share @ part for share, part in zip(self._shares, by_ray, strict=True))

    def add(self, columns, inverse, strength=1.0, name=None):
        """More unknowns, with these images and this prior, and the solution with them."""
        self.operator = np.hstack([self.operator, columns])
        self.prior = np.pad(self.prior, (0, len(inverse)))
        self.prior[-len(inverse) :, -len(inverse) :] = strength * inverse
        if name:
            self.terms[f"{name}_strength"] = len(inverse) / 2 * np.log(strength)
            self.terms[f"log_det_{name}"] = np.linalg.slogdet(inverse)[1] / 2
        self.hessian = self.operator.T @ self.noise @ self.operator + self.prior
        self.r = np.linalg.solve(self.hessian, self.operator.T @ self.noise @ self.d)

    @property
    def errors(self):
        return np.sqrt(np.diag(np.linalg.inv(self.hessian)))

    @property
    def scatter(self):
        """The covariance of the data, with every unknown drawn from its prior."""
        return self.covariance + self.operator @ np.linalg.solve(self.prior, self.operator.T)

    def moved(self, shift):
        """The change in the image, were each pixel's rays to land `shift` away: rows of Δβ."""
        slopes = np.linalg.solve(self._smoothing, self.cells(self.slopes))
        return self.blur @ self._smoothing @ (slopes * shift).sum(axis=1)

    def warps(self, order=0):
        """Images of the changes that only warp the source, each at the rms of its prior."""
        light = self.seen * (self.cells(self.weights) @ self.source) ** 2
        offsets = self._centres - np.average(self._centres, 0, light)
        size = np.sqrt(np.average((offsets**2).sum(axis=1), weights=light))
        linear = [[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]]
        shifts = [*(size * np.eye(2)), *(offsets @ matrix for matrix in linear)]
        for i in range(order + 1 if order else 0):
            for j in range(order + 1 - i):
                bump = hermite(i, offsets[:, 0] / size) * hermite(j, offsets[:, 1] / size)
                shifts += [0.3 * size * np.outer(bump, along) for along in np.eye(2)]
        return np.transpose([self.moved(shift) for shift in shifts])


def hermite(n, x):
    return special.eval_hermite(n, x) * np.exp(-(x**2) / 2) / np.sqrt(2**n * special.factorial(n))


def deflections(dpsi, x, y):
    """From δψ at its nodes to its deflection at these points: (points, 2, nodes)."""
    field = Lattice(dpsi["shape"], dpsi["extent"], True)
    derivatives = np.array([field.gradient(unit) for unit in np.eye(len(field.points))]).T
    derivatives[1] *= -1 if dpsi["mirror_y"] else 1
    return (field.weights(np.column_stack([x.ravel(), y.ravel()])) @ derivatives).swapaxes(0, 1)


def dpsi_precision(dpsi):
    return precision(Lattice(dpsi["shape"], dpsi["extent"], True), dpsi["regularization"])


def evidence(data, lens, grid, source, dpsi=None, **options):
    """Every term, and the solution with its errors. `options` are those of `System`."""
    system = System(data, lens, grid, source, **options)
    if dpsi:
        pairs = zip(system.places, system.slopes, strict=True)
        response = [np.einsum("pa,pan->pn", s, deflections(dpsi, *place)) for place, s in pairs]
        strength = dpsi["regularization"]["lambda"]
        system.add(-system.blur @ system.cells(response), dpsi_precision(dpsi), strength, "dpsi")
    terms, r = system.terms, system.r
    residuals = system.d - system.operator @ r
    terms["chi2"] = -residuals @ system.noise @ residuals / 2
    terms["penalty"] = -r @ system.prior @ r / 2
    terms["log_det_hessian"] = -np.linalg.slogdet(system.hessian)[1] / 2
    return terms | {"total": sum(terms.values())}, r, system.errors
