"""The papers' pictures of what a model sees, on a sample of its test windows."""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from data_pipeline.errors import InputError
from jaxsz.report.errors import NotApplicableError
from jaxsz.report.plots import scalp, style
from jaxsz.report.plots.style import INK, MUTED, literal, new_figure, panel_grid
from jaxsz.report.results import Source, open_scored

_MOST_RECONSTRUCTIONS = 4


def plot_channel_weights(result: Source) -> Figure:
    """The mean weight that the model gives each channel, on a scalp map for each class."""
    probe = open_scored(result).probe
    weights = probe.view("channel_weights")
    if weights.shape[1] < 2:
        raise NotApplicableError("One channel makes no map.")
    placed = probe.mask & np.isin(probe.channels, scalp.placeable(np.unique(probe.channels)))
    maps = {}
    for _, name, own in probe.present_classes():
        if (kept := placed & own[:, None]).any():
            channels, index = np.unique(probe.channels[kept], return_inverse=True)
            maps[name] = channels, np.bincount(index, weights[kept]) / np.bincount(index)
    if not maps:
        raise InputError("The channels are not electrodes of the 10-10 system, so have no place.")
    every = np.concatenate([means for _, means in maps.values()])
    norm = Normalize(every.min(), every.max())
    figure, panels = panel_grid(len(maps))
    for axes, (name, (channels, means)) in zip(panels, maps.items(), strict=True):
        image = scalp.draw_scalp(axes, channels, means, norm)
        _title(axes, name)
    style.colour_bar(figure, image, panels, "Mean channel weight")
    return figure


def plot_embedding(result: Source, by: str = "class") -> Figure:
    """A t-SNE of the model's embeddings.

    Args:
        by: "class", or "domain": source and target after `adapt` or for `evaluate` on other
            data; else the corpus if there are several; else the patient.
    """
    if by not in ("class", "domain"):
        raise InputError(f"An embedding is coloured by class or by domain, not by {by!r}.")
    scored = open_scored(result)
    probe = scored.probe
    if by == "class":
        points = probe.points
        groups = [(style.colour(k), name, own) for k, name, own in probe.present_classes()]
    else:
        by, names, points = probe.domains(scored.source_and_target())
        counts = Counter(names.tolist())
        room = style.N_COLOURS if len(counts) <= style.N_COLOURS else style.N_COLOURS - 1
        largest = {name for name, _ in counts.most_common(room)}
        named = [name for name in counts if name in largest]
        groups = [(style.colour(k), name, names == name) for k, name in enumerate(named)]
        if others := len(counts) - len(named):
            groups.append(("#b4bcc6", f"{others} others", ~np.isin(names, named)))
    figure, (axes,) = new_figure()
    x, y = points.T
    entries = [
        (axes.scatter(x[own], y[own], 14, colour, alpha=0.7, linewidths=0), literal(name))
        for colour, name, own in groups
    ]
    axes.set(xticks=[], yticks=[], xlabel=f"t-SNE, coloured by {by}")
    axes.spines[:].set_visible(False)
    style.legend(axes, entries, above=True)
    return figure


def plot_spectral_entropy(result: Source) -> Figure:
    """The spectral entropy of each class's windows."""
    probe = open_scored(result).probe
    entropy, classes = probe.entropy(), probe.present_classes()
    figure, (axes,) = new_figure()
    jitter = np.random.default_rng(0).uniform(-0.22, 0.22, len(entropy))
    for place, (k, _, own) in enumerate(classes):
        axes.scatter(place + jitter[own], entropy[own], 7, style.colour(k), alpha=0.4, linewidths=0)
    places = np.arange(len(classes))
    axes.boxplot(
        [entropy[own] for _, _, own in classes],
        positions=places,
        widths=0.55,
        showfliers=False,
        medianprops={"color": INK, "linewidth": 1.8},
    )
    style.name_ticks(axes, places, [literal(name) for _, name, _ in classes])
    axes.set(ylabel="Spectral entropy (nats)")
    axes.grid(False, axis="x")
    return figure


def plot_attention(result: Source) -> Figure:
    """The mean attention of each query to each key, for each class."""
    probe = open_scored(result).probe
    attention = probe.view("attention")
    means = {name: attention[own].mean(0) for _, name, own in probe.present_classes()}
    norm = Normalize(np.min(list(means.values())), np.max(list(means.values())))
    figure, panels = panel_grid(len(means))
    for axes, (name, mean) in zip(panels, means.items(), strict=True):
        image = axes.imshow(mean, cmap="viridis", norm=norm, interpolation="nearest")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True))
        axes.set(xlabel="Key", ylabel="Query")
        axes.label_outer()
        _title(axes, name)
    style.colour_bar(figure, image, panels, "Mean attention")
    return figure


def plot_reconstruction(result: Source) -> Figure:
    """For each class, a spectrogram and its reconstruction: the one with the median error."""
    probe = open_scored(result).probe
    rebuilt, given = probe.view("reconstruction"), probe.view("input")
    errors = np.square(rebuilt - given).mean((2, 3))
    classes = probe.present_classes()[:_MOST_RECONSTRUCTIONS]
    figure, panels = new_figure(2, len(classes), sharex=True, sharey=True)
    for column, (_, name, own) in enumerate(classes):
        candidates = np.argwhere(probe.mask & own[:, None])
        window, channel = candidates[np.argsort(errors[*candidates.T])[len(candidates) // 2]]
        pair = given[window, channel].T, rebuilt[window, channel].T
        norm = Normalize(np.min(pair), np.max(pair))
        for axes, picture in zip(panels[column :: len(classes)], pair, strict=True):
            axes.imshow(
                picture, "magma", norm, aspect="auto", origin="lower", interpolation="nearest"
            )
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_visible(False)
        _title(panels[column], f"{name}, {probe.channels[window, channel]}")
    panels[0].set_ylabel("Input")
    panels[len(classes)].set_ylabel("Reconstruction")
    figure.supxlabel("Time across, frequency up", size=9, color=MUTED)
    return figure


def _title(axes: Axes, text: str) -> None:
    axes.set_title(literal(text), size=9, color=INK)
