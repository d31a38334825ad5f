"""Every setting of an experiment, with its default. docs/recipes.md says what each one does."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from data_pipeline.errors import InputError
from jaxsz.bounds import Bounds

Count = Annotated[int, Bounds(1)]
Index = Annotated[int, Bounds(0, 2**31 - 1)]
Positive = Annotated[float, Bounds(0, open_low=True)]
NonNegative = Annotated[float, Bounds(0)]
Share = Annotated[float, Bounds(0, 1)]


@dataclass(frozen=True, kw_only=True)
class Data:
    sfreq: Positive = 128.0
    low_hz: NonNegative = 0.5
    high_hz: NonNegative = 0.0
    notch: bool = True
    window_seconds: Positive = 4.0
    stride_seconds: Positive = 2.0
    test_stride_seconds: Positive = 2.0
    before_seconds: NonNegative = 0.0
    after_seconds: NonNegative = 0.0
    paper_montage: str = "double-banana"
    paper_task: str = "detection"
    classes: tuple[str, ...] = ()
    second_task: str = "auto"
    min_channels: Index = 0
    marks: tuple[str, ...] = ()
    labelled_share: Annotated[float, Bounds(0, 1, open_low=True)] = 1.0
    validation_share: Annotated[float, Bounds(0, 0.9, open_low=True)] = 0.2
    test_share: Annotated[float, Bounds(0, 0.9)] = 0.2


@dataclass(frozen=True, kw_only=True)
class Loss:
    name: str = "cross_entropy"
    margin: NonNegative = 0.15
    weight: NonNegative = 1.0
    alpha: Share = 0.5
    label_smoothing: Share = 0.0


@dataclass(frozen=True, kw_only=True)
class Train:
    steps: Count = 1000
    epochs: NonNegative = 0.0
    batch_size: Annotated[int, Bounds(2)] = 64
    strip_seconds: NonNegative = 0.0
    optimizer: Literal["adam", "adamw", "adadelta", "sgd"] = "adam"
    learning_rate: NonNegative = 1e-3
    weight_decay: NonNegative = 0.0
    rho: Share = 0.95
    clip_norm: NonNegative = 0.0
    schedule: Literal["constant", "cosine"] = "constant"
    balanced: bool = True
    unlabelled: bool = True
    eval_every: Index = 0
    validation_windows: Index = 0
    patience: Count = 30
    monitor: Literal["loss", "auroc", "last"] = "loss"
    member: Index = 0
    keep: Literal["best", "ensemble"] = "best"
    init: str = ""
    weights: str = ""
    dtype: Literal["float32", "bfloat16"] = "float32"
    accumulate: Count = 1
    remat: bool = False
    parallel: Literal["jit", "pmap"] = "jit"
    devices: Index = 0
    cache_gb: NonNegative = 1.0
    checkpoint_seconds: NonNegative = 30.0
    tensorboard: bool = False

    def __post_init__(self) -> None:
        if self.batch_size % self.accumulate or self.batch_size < 2 * self.accumulate:
            raise InputError(
                f"train.accumulate={self.accumulate} must cut train.batch_size={self.batch_size} "
                "into equal parts of two windows or more."
            )


@dataclass(frozen=True, kw_only=True)
class Adapt:
    method: Literal["reversal", "alternation"] = "reversal"
    strength: NonNegative = 1.0
    seizure_share: Share = 0.01
    anchor: bool = True
    bands: bool = True
    statistics: bool = True
    stage: Literal["all", "last"] = "all"


@dataclass(frozen=True, kw_only=True)
class Events:
    calibrate: bool = True
    smooth_seconds: NonNegative = 6.0
    merge_seconds: NonNegative = 10.0
    min_seconds: NonNegative = 2.0
    false_alarms_per_day: NonNegative = 0.0
    threshold: Share = 0.5
    min_microvolts: NonNegative = 0.0


@dataclass(frozen=True, kw_only=True)
class Config:
    """A whole experiment. `model` and `augment` hold the fields of the classes that they name."""

    recipe: str = ""
    description: str = ""
    seed: Index = 0
    split: Literal["patients", "windows"] = "patients"
    folds: Annotated[int, Bounds(2)] = 5
    montage: str = "auto"
    task: str = "auto"
    data: Data = Data()
    model: Mapping[str, Any] = field(default_factory=dict)
    loss: Loss = Loss()
    train: Train = Train()
    augment: Mapping[str, Any] = field(default_factory=dict)
    adapt: Adapt = Adapt()
    events: Events = Events()
    candidates: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    def signal_request(self) -> dict[str, Any]:
        """The keywords with which `data_pipeline.store.dataset` opens or prepares data for this."""
        data, channels = self.data, tuple(name.strip() for name in self.montage.split(","))
        return {
            "montage": channels if len(channels) > 1 else self.montage,
            "paper_montage": data.paper_montage,
            "sfreq": data.sfreq,
            "low_hz": data.low_hz,
            "high_hz": data.high_hz,
            "notch": data.notch,
            "min_channels": data.min_channels or None,
            "marks": data.marks,
        }


TRACED = (
    "train.learning_rate",
    "train.weight_decay",
    "train.rho",
    "loss.margin",
    "loss.weight",
    "loss.alpha",
    "loss.label_smoothing",
    "adapt.strength",
)
"""Numbers that enter the step as arrays, beside each model's own `traced` settings."""

OPERATIONAL = (
    "recipe",
    "description",
    "train.remat",
    "train.parallel",
    "train.devices",
    "train.cache_gb",
    "train.checkpoint_seconds",
    "train.tensorboard",
)
"""Settings that change how a result is computed but not the result, so a resume may alter them."""
