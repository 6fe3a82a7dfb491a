import pytest

from persincent_spark import generate
from tests.choice import surveys


@pytest.fixture(scope="session")
def commuters():
    """As many synthetic commuters as the paper has real ones."""
    return generate(221_571, seed=1)


@pytest.fixture
def survey():
    return surveys.wide()


@pytest.fixture
def folder(tmp_path, monkeypatch, survey):
    """The working folder, with a survey and its model."""
    monkeypatch.chdir(tmp_path)
    survey.to_csv("survey.csv", index=False)
    model = surveys.changed(surveys.WIDE, data={"path": "survey.csv"})
    (tmp_path / "model.toml").write_text(surveys.toml(model))
    return tmp_path
