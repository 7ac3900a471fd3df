"""The heat map reaches MLflow and Comet. Both run offline, and may open no connection."""

import socket
from unittest import mock

import lightning.pytorch as pl
import pytest

from tests.lightning.test_callbacks import Module, fit
from torch_mgda.lightning import ParetoStationarityLogger


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path):
    def refuse(*_, **__):
        raise OSError("These tests use no network.")

    for owner, name in (
        (socket.socket, "connect"),
        (socket.socket, "connect_ex"),
        (socket, "getaddrinfo"),
    ):
        monkeypatch.setattr(owner, name, refuse)
    settings = {
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_ALLOW_FILE_STORE": "true",
        "COMET_ERROR_TRACKING_ENABLE": "false",
        "COMET_AUTO_LOG_ENV_DETAILS": "false",
        "COMET_AUTO_LOG_ENV_CLOUD": "false",
        "COMET_DISABLE_AUTO_LOGGING": "1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)


def test_mlflow(tmp_path):
    logger = pl.loggers.MLFlowLogger(tracking_uri=(tmp_path / "runs").as_uri())
    fit(Module(), logger=logger, callbacks=[ParetoStationarityLogger()], log_every_n_steps=4)
    (image,) = logger.experiment.list_artifacts(logger.run_id, "mgda/cosines")
    assert image.path.endswith(".png")
    assert "mgda/loss/a" in logger.experiment.get_run(logger.run_id).data.metrics


def test_comet(tmp_path):
    logger = pl.loggers.CometLogger(online=False, offline_directory=tmp_path, log_env_details=False)
    experiment = logger.experiment
    with mock.patch.object(experiment, "log_figure", wraps=experiment.log_figure) as log_figure:
        fit(Module(), logger=logger, callbacks=[ParetoStationarityLogger()])
    experiment.end()
    assert log_figure.call_args.kwargs["figure_name"] == "mgda/cosines"
    assert log_figure.call_args.kwargs["figure"].axes[0].images
