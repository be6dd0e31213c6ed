"""Energy and CO2, as CodeCarbon estimates them with no network."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from neurofm.config.imports import optional
from neurofm.errors import InputError


def check_country(code: str) -> None:
    mixes = (
        optional("codecarbon.input", "energy", "--energy").DataSource().get_global_energy_mix_data()
    )
    if code not in mixes:
        raise InputError(
            f"--energy must be a country's three-letter code, such as FRA, not {code}."
        )


@contextmanager
def measuring(country: str | None) -> Iterator[dict[str, float]]:
    """Yield a dict, which gets this process's `energy_kwh` and `co2_kg` as the block ends."""
    used: dict[str, float] = {}
    if country is None:
        yield used
        return
    _tracker(country).start_task()
    try:
        yield used
    finally:
        measured = _tracker(country).stop_task()
        used.update(energy_kwh=measured.energy_consumed, co2_kg=measured.emissions)


@cache
def _tracker(country: str) -> Any:
    """Each setting by which a user's own CodeCarbon config could make it call out is overridden."""
    return optional("codecarbon", "energy", "--energy").OfflineEmissionsTracker(
        country_iso_code=country,
        tracking_mode="process",
        log_level="error",
        output_methods=[],
        emissions_endpoint="",
        electricitymaps_api_token="",
        use_national_grid_eso_api=False,
    )
