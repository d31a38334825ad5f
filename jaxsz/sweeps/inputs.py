"""The data of a sweep's runs, opened once for all that preprocess it alike."""

from typing import NamedTuple

from data_pipeline.errors import InputError
from data_pipeline.sampling.tasks import Task
from data_pipeline.store.dataset import Dataset
from jaxsz.config import Config, configure
from jaxsz.config.settings import BASELINE, Settings, candidate_settings
from jaxsz.runs.parts import Data, open_data
from jaxsz.runs.run import Run
from jaxsz.runs.scorers import build_baseline
from jaxsz.training.adaptation import plan_adaptation
from jaxsz.training.experiment import Experiment, choose_tasks, plan_experiment
from jaxsz.training.population import abstract_weights
from jaxsz.training.single import open_inputs, origin_of


class Plan(NamedTuple):
    """What a run is trained on, what it starts from, and how its folder records both."""

    experiment: Experiment
    parent: Run | None
    origin: dict[str, str]


class Inputs:
    def __init__(self, data: Data, target: Data | None, adapts: Run | None) -> None:
        if (adapts is None) != (not target):
            raise InputError(
                "To adapt in a sweep, give both the run as adapts=RUN and its new data as --target."
            )
        self.data, self.target, self._adapts = data, target, adapts
        self._opened: dict[str, tuple[Dataset, Run | None]] = {}
        self._tasks: dict[str, tuple[Task, ...]] = {}

    def open(self, config: Config) -> tuple[Dataset, Run | None]:
        key = repr((config.signal_request(), config.train.init))
        if key not in self._opened and self._adapts:
            like = self._adapts.record.preprocessing
            self._opened[key] = open_data(self.data, config, like), self._adapts
        elif key not in self._opened:
            self._opened[key] = open_inputs(config, self.data)
        return self._opened[key]

    def plan(self, config: Config, fold: int | None) -> Plan:
        dataset, parent = self.open(config)
        if self._adapts and self.target:
            experiment, origin = plan_adaptation(config, self._adapts, dataset, self.target)
        else:
            # Kept, since choosing them logs what the data lacks.
            key = repr((id(dataset), config.task, config.data, config.model["name"]))
            self._tasks[key] = tasks = self._tasks.get(key) or choose_tasks(config, dataset)
            record = parent.record if parent else None
            experiment = plan_experiment(config, dataset, fold, tasks=tasks, parent=record)
            origin = origin_of("run", dataset, parent)
        return Plan(experiment, parent, origin | ({} if fold is None else {"fold": str(fold)}))

    def checked_plan(self, config: Config, fold: int | None) -> Plan:
        """`plan`, which also traces the model to see that it takes these settings and data."""
        plan = self.plan(config, fold)
        if config.model["name"] == BASELINE:
            build_baseline(config, plan.experiment.spec)
        else:
            abstract_weights(self.member_configs(config)[:1], plan.experiment.spec)
        return plan

    def members(self, config: Config) -> list[Settings]:
        """The networks of one run: its candidates, or those of the ensemble that it adapts."""
        if self._adapts and len(self._adapts.record.members) > 1:
            return self._adapts.record.members
        return candidate_settings(config)

    def member_configs(self, config: Config) -> list[Config]:
        return [configure(config, member) for member in self.members(config)]
