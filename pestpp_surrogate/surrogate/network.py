"""An ensemble of networks from xi to eta, trained together as one batch.

Each member is two SiLU layers beside a linear path, and minimizes the randomized loss (eq. 16)

    sum_i |NN(xi_i; theta) - eta_i - alpha_i|^2 / sigma_eta^2  +  |theta - beta|^2 / sigma_theta^2

With alpha = beta = 0 this is the plain loss (eq. 2) of a deep ensemble. Layers are divided by the
root of their width and inputs have unit mean square length, so one sigma_theta suits every weight.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Mask
from .backend import Tensor, compiled, graph, tf

_BATCH = 64
_STEPS_PER_CALL = 50
_MEMBERS_PER_CALL = 128
_LEARNING_RATE = 0.05


@dataclass(frozen=True)
class Loss:
    """What each member minimizes; the first axis of every array is the member."""

    rows: Mask
    """(members, runs): the runs that a member trains on."""
    error_variance: Floats
    """(members, outputs): sigma_eta^2."""
    weight_variance: Floats
    """(members,): sigma_theta^2."""
    randomized: Mask
    """(members,): whether alpha and beta are drawn, or zero."""


@dataclass(frozen=True)
class Networks:
    """Weights, each (members, inputs + 1, outputs): the last row is the bias."""

    first: Floats
    second: Floats
    last: Floats
    """Reads the second hidden layer, then the inputs themselves."""

    def __len__(self) -> int:
        return len(self.first)

    @property
    def layers(self) -> list[Floats]:
        return [self.first, self.second, self.last]

    def take(self, members: np.ndarray | slice) -> "Networks":
        return Networks(*(layer[members] for layer in self.layers))

    def predict(self, inputs: Floats) -> Floats:
        """Every member's outputs for every row of inputs: (members, rows, outputs)."""
        shared = tf.constant(inputs[None], tf.float64)
        members = ([layer[[m]].astype(float) for layer in self.layers] for m in range(len(self)))
        return np.concatenate([_forward(layers, shared).numpy() for layers in members])


def train(
    inputs: Floats,
    targets: Floats,
    loss: Loss,
    *,
    width: int,
    steps: int,
    rng: np.random.Generator,
    start: Networks | None = None,
) -> Networks:
    """Adam on all weights, between two exact solves for the last layer, in which the loss is
    quadratic. `start` supplies the hidden layers of an earlier fit to the same inputs."""
    trained = []
    for first in range(0, len(loss.rows), _MEMBERS_PER_CALL):
        chosen = slice(first, first + _MEMBERS_PER_CALL)
        batch = Loss(*(field[chosen] for field in vars(loss).values()))
        hidden = None if start is None else start.take(chosen)
        trained.append(_train_batch(inputs, targets, batch, width, steps, rng, hidden))
    return Networks(*(np.concatenate(layers) for layers in zip(*trained, strict=True)))


@graph(3, 3, 3, 2)
def linearize(first: Tensor, second: Tensor, last: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Member i's outputs at row i of `inputs`, and their Jacobian (members, outputs, inputs)."""
    width = tf.shape(second)[2]
    root = tf.sqrt(tf.cast(width, tf.float64))
    into_first = _affine(inputs[:, None], first)
    into_second = _affine(tf.nn.silu(into_first) / root, second)
    back = tf.transpose(last[:, :width], [0, 2, 1]) * _silu_slope(into_second) / root
    back = tf.matmul(back, second[:, :-1], transpose_b=True) * _silu_slope(into_first) / root
    jacobian = tf.matmul(back, first[:, :-1], transpose_b=True)
    jacobian += tf.transpose(last[:, width:-1], [0, 2, 1])
    features = tf.concat([tf.nn.silu(into_second) / root, inputs[:, None]], axis=2)
    return _affine(features, last)[:, 0], jacobian


def _silu_slope(x: Tensor) -> Tensor:
    gate = tf.sigmoid(x)
    return gate * (1 + x * (1 - gate))


def _affine(x: Tensor, layer: Tensor) -> Tensor:
    return tf.matmul(x, layer[:, :-1]) + layer[:, -1:]


def _features(layers: list[Tensor], inputs: Tensor) -> Tensor:
    root = float(np.sqrt(layers[1].shape[2]))
    hidden = tf.nn.silu(_affine(tf.nn.silu(_affine(inputs, layers[0])) / root, layers[1])) / root
    return tf.concat([hidden, inputs], axis=2)


def _forward(layers: list[Tensor], inputs: Tensor) -> Tensor:
    return _affine(_features(layers, inputs), layers[2])


def _train_batch(
    inputs: Floats,
    targets: Floats,
    loss: Loss,
    width: int,
    steps: int,
    rng: np.random.Generator,
    start: Networks | None,
) -> list[Floats]:
    def normal(sd: Floats, shape: tuple[int, ...]) -> Floats:
        return rng.standard_normal((len(sd), *shape), np.float32) * sd.astype(np.float32)

    size, outputs = inputs.shape[1], targets.shape[1]
    shapes = [(size + 1, width), (width + 1, width), (width + size + 1, outputs)]
    weight_sd = np.sqrt(loss.weight_variance)[:, None, None]
    drawn = loss.randomized[:, None, None]
    anchors = [normal(weight_sd * drawn, shape) for shape in shapes]
    perturbed = normal(np.sqrt(loss.error_variance)[:, None] * drawn, targets.shape)
    perturbed += targets
    # A randomized member starts at its anchor, which is a random start of its own.
    layers = [
        np.where(drawn, anchor, normal(weight_sd, shape))
        for anchor, shape in zip(anchors, shapes, strict=True)
    ]
    if start is not None:
        layers[:2] = start.layers[:2]
    layers[2] = _solve_last_layer(layers, anchors[2], inputs, perturbed, loss)
    layers = _descend(layers, anchors, inputs, perturbed, loss, steps, rng)
    layers[2] = _solve_last_layer(layers, anchors[2], inputs, perturbed, loss)
    return layers


def _solve_last_layer(
    layers: list[Floats], anchor: Floats, inputs: Floats, targets: Floats, loss: Loss
) -> Floats:
    last = np.empty_like(anchor)
    for member, rows in enumerate(loss.rows):
        hidden = [layer[[member]].astype(float) for layer in layers[:2]]
        features = _features(hidden, tf.constant(inputs[rows][None], tf.float64)).numpy()[0]
        features = np.c_[features, np.ones(len(features))]
        squares, axes = np.linalg.eigh(features.T @ features)
        pull = axes.T @ (features.T @ (targets[member, rows] - features @ anchor[member]))
        ridge = loss.error_variance[member] / loss.weight_variance[member]
        last[member] = anchor[member] + axes @ (pull / (squares.clip(0)[:, None] + ridge))
    return last


def _descend(
    layers: list[Floats],
    anchors: list[Floats],
    inputs: Floats,
    targets: Floats,
    loss: Loss,
    steps: int,
    rng: np.random.Generator,
) -> list[Floats]:
    # XLA compiles once per shape: padding lets the rounds of a job share one program.
    runs, outputs = targets.shape[1:]
    extra_runs, extra_outputs = -runs % 1024, -outputs % 64 if outputs > 16 else 16 - outputs

    def padded(array: Floats, *extra: int) -> Tensor:
        return tf.constant(np.pad(array, [(0, count) for count in extra]), tf.float32)

    def padded_layers(arrays: list[Floats]) -> list[Tensor]:
        extras = (0, 0, extra_outputs)
        return [padded(array, 0, 0, extra) for array, extra in zip(arrays, extras, strict=True)]

    # The loss is divided by its data term's natural size, to stay within float32.
    precision = 1 / loss.error_variance
    size = precision.mean(axis=1) * loss.rows.sum(axis=1)
    data = (
        padded(inputs, extra_runs, 0),
        padded(targets, 0, extra_runs, extra_outputs),
        padded((precision / precision.mean(axis=1, keepdims=True))[:, None], 0, 0, extra_outputs),
        padded((1 / (loss.weight_variance * size))[:, None, None], 0, 0, 0),
        padded_layers(anchors),
    )
    weights = padded_layers(layers)
    state = [weights, *([tf.zeros_like(layer) for layer in weights] for _ in range(2))]
    allowed = [np.flatnonzero(rows) for rows in loss.rows]
    for done in range(0, steps, _STEPS_PER_CALL):
        batches = np.stack([rng.choice(rows, (_STEPS_PER_CALL, _BATCH)) for rows in allowed], 1)
        count = done + 1.0 + np.arange(_STEPS_PER_CALL)
        rate = _LEARNING_RATE * np.minimum(count / 30, np.cos(np.pi / 2 * count / (steps + 1)) ** 2)
        rate *= np.sqrt(1 - 0.99**count) / (1 - 0.9**count)
        rates = np.outer(rate, np.sqrt(loss.weight_variance))[..., None, None]
        state = _adam(state, data, tf.constant(batches, tf.int32), tf.constant(rates, tf.float32))
    first, second, last = (layer.numpy() for layer in state[0])
    return [first, second, last[..., :outputs]]


@compiled
def _adam(state: list[Tensor], data: Tensor, batches: Tensor, rates: Tensor) -> list[Tensor]:
    inputs, targets, precision, decay, anchors = data

    def step(i: Tensor, weights: Tensor, means: Tensor, squares: Tensor) -> list[Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(weights)
            error = _forward(weights, tf.gather(inputs, batches[i]))
            error -= tf.gather(targets, batches[i], batch_dims=1)
            misfit = tf.reduce_sum(precision * error**2) / (2 * _BATCH)
        updated = []
        for weight, anchor, mean, square, slope in zip(
            weights, anchors, means, squares, tape.gradient(misfit, weights), strict=True
        ):
            slope += decay * (weight - anchor)
            mean, square = 0.9 * mean + 0.1 * slope, 0.99 * square + 0.01 * slope**2
            updated.append((weight - rates[i] * mean / (tf.sqrt(square) + 1e-8), mean, square))
        return [i + 1, *map(list, zip(*updated, strict=True))]

    return list(tf.while_loop(lambda i, *_: i < _STEPS_PER_CALL, step, [0, *state])[1:])
