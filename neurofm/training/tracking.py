"""Weights & Biases, through Lightning's logger. No failure of it ends a run, or holds one."""

import logging
import netrc
import os
import re
import secrets
import shlex
import ssl
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import urlopen

import pandas as pd
from matplotlib.figure import Figure

from neurofm.errors import InputError, summary
from neurofm.files import write_text
from neurofm.results.curves import Row

log = logging.getLogger(__name__)

RUN_ID = "wandb-id.txt"
_STEP = "trainer/global_step"
ONLINE = ("online", "shared")
_SECONDS_TO_ANSWER = 5.0
_LIMITS = {"init_timeout": 20, "finish_timeout": 20}  # seconds that W&B may hold the devices


class Tracker:
    """A run in W&B. It does nothing with no project, outside a session, or once W&B has failed."""

    def __init__(self, project: str | None = None) -> None:
        """`project` may be `ENTITY/PROJECT`."""
        if project and not re.fullmatch(r"([^/]+/)?[^/\\#?%:]+", project):
            raise InputError(f"--wandb takes PROJECT or ENTITY/PROJECT, not '{project}'.")
        self.entity, _, self.project = (project or "").rpartition("/")
        self._logger: Any = None
        self._logged = 0

    @contextmanager
    def session(self, folder: Path, job: str, config: Mapping[str, Any]) -> Iterator[None]:
        """The run's id is kept in `folder`, so that a resumed run is the same one in W&B."""
        if not self.project:
            yield
            return
        experiment, status = None, 1
        with self._harmless():
            experiment = (logger := self._start(folder, job)).experiment
            logger.log_hyperparams(_without_signatures(config))
            self._logged, self._logger = int(experiment.summary.get(_STEP) or 0), logger
        try:
            yield
            status = 0
        except SystemExit:  # a signal has stopped the run, which has saved and will go on
            with self._harmless():
                if experiment:
                    experiment.mark_preempting()
            raise
        finally:
            with self._harmless():
                if experiment:
                    _finish(experiment, status, folder)
            self._logger = None

    @staticmethod
    def mode() -> str:
        """W&B's own mode, or `offline` if there is no login. It neither prompts nor connects."""
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        settings = wandb.setup().settings
        lacks_login = settings.mode in ONLINE and not _has_login(settings)
        return "offline" if lacks_login else settings.mode

    @staticmethod
    def check_server() -> None:
        """Raise an `OSError` unless the server answers soon. `wandb.init` takes longer to fail."""
        import wandb

        address, answered = wandb.setup().settings.base_url, threading.Event()

        def ask() -> None:
            try:
                urlopen(f"{address}/graphql", b"{}", _SECONDS_TO_ANSWER).close()
            except OSError as error:  # whether a refusal or a certificate matters, W&B will say
                reason = getattr(error, "reason", None)
                if not isinstance(error, HTTPError) and not isinstance(reason, ssl.SSLError):
                    return
            answered.set()

        asking = threading.Thread(target=ask, daemon=True)  # a name's lookup has no time limit
        asking.start()
        asking.join(_SECONDS_TO_ANSWER)
        if not answered.is_set():
            raise ConnectionError(f"{address} does not answer")

    def log_rows(self, rows: Sequence[Row]) -> None:
        """Steps that W&B has are passed over, so a resumed run offers all of its rows again."""
        if not self._logger:
            return
        with self._harmless():
            for row in rows:
                if (step := int(row["step"])) > self._logged:
                    self._logger.log_metrics({k: v for k, v in row.items() if k != "step"}, step)
                    self._logged = step

    def log_figure(self, name: str, figure: Figure, caption: str = "") -> None:
        with self._harmless():
            if self._logger:
                self._logger.log_image(name, [figure], caption=[caption])

    def log_table(self, name: str, table: pd.DataFrame) -> None:
        with self._harmless():
            if self._logger:
                self._logger.log_table(name, dataframe=table)

    def log_model(self, folder: Path) -> None:
        with self._harmless():
            if self._logger:
                experiment = self._logger.experiment
                experiment.log_artifact(str(folder), name=f"model-{experiment.id}", type="model")

    def _start(self, folder: Path, job: str) -> Any:
        if (mode := self.mode()) == "offline":
            why = "W&B is set to offline" if os.environ.get("WANDB_MODE") else "No W&B login"
            log.info("%s, so the run is kept offline, in %s.", why, folder / "wandb")
        try:
            if mode in ONLINE:
                self.check_server()
            return self._connect(folder, job, mode)
        except Exception as error:
            if mode not in ONLINE:
                raise
            log.warning(
                "W&B cannot be used (%s), so the run is kept offline. Send it later with `%s`.",
                summary(error).partition(". ")[0],
                _sync_command(folder),
            )
            import wandb

            wandb.teardown()  # its process would keep the run's id for the attempt that failed
            return self._connect(folder, job, "offline")

    def _connect(self, folder: Path, job: str, mode: str) -> Any:
        import wandb
        from lightning.pytorch.loggers import WandbLogger

        limits = {
            name: seconds
            for name, seconds in _LIMITS.items()
            if f"WANDB_{name.upper()}" not in os.environ
        }
        logger = WandbLogger(
            entity=self.entity or None,
            project=self.project,
            name=folder.resolve().name,
            save_dir=folder,
            id=_run_id(folder / RUN_ID),
            job_type=job,
            mode=mode,
            resume="allow" if mode == "online" else None,
            settings=wandb.Settings(finish_timeout_raises=True, **limits),
        )
        logger.experiment  # noqa: B018  (it connects)
        return logger

    @contextmanager
    def _harmless(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning("W&B failed, and the run goes on without it: %s", error)
            self._logger = None


def _has_login(settings: Any) -> bool:
    """`wandb.login` would ask the server who that is."""
    if settings.api_key or settings.identity_token_file:
        return True
    file = os.environ.get("NETRC") or ("~/_netrc" if os.name == "nt" else "~/.netrc")
    try:
        logins = netrc.netrc(str(Path(file).expanduser()))
    except (OSError, netrc.NetrcParseError):
        return False
    return urlsplit(settings.base_url).netloc in logins.hosts


def _finish(experiment: Any, status: int, folder: Path) -> None:
    try:
        experiment.finish(status)
    except TimeoutError:
        log.warning("W&B has not had all of the run. Send it with `%s`.", _sync_command(folder))


def _sync_command(folder: Path) -> str:
    return shlex.join(["wandb", "sync", "--include-online", str(folder / "wandb/latest-run")])


def _without_signatures(value: Any) -> Any:
    """Settings, with the query cut from each URL. It may grant access to the data."""
    if isinstance(value, Mapping):
        return {key: _without_signatures(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_without_signatures(each) for each in value]
    return re.sub(r"^(https?://[^?]*)\?.*", r"\1", value) if isinstance(value, str) else value


def _run_id(path: Path) -> str:
    if not path.exists():
        write_text(path, os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4))  # a sweep sets it
    if not re.fullmatch(r"[\w.-]+", text := path.read_text("latin-1")):
        raise ValueError(f"{path} holds no run's id")
    return text
