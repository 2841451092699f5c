"""What earlier formats of a saved fit hold, in the present one."""

from collections.abc import Iterable

import numpy as np

from torchdyad.estimators.analytic import PseudoLikelihood, Variational
from torchdyad.estimators.base import Method
from torchdyad.messages import Message, serious
from torchdyad.model.model import Model
from torchdyad.options import FitOptions, implied_by
from torchdyad.results.saving.archive import Plain
from torchdyad.results.saving.networks import saved_messages
from torchdyad.results.saving.schema import restored_effect, saved_method
from torchdyad.terms.terms import Term, Terms
from torchdyad.training.criteria import with_parents

# Before format 4 a notice was only text. These are the ones that a report acts on, by their first words.
_CODES = {"Degrees vary": "degrees_vary", "Blocks differ": "blocks_differ", "Noise test": "noise_test"}
_BINARY_ONLY = "binary_only"


def upgraded(saved: Plain) -> Plain:
    """The content of a saved fit of any released format, as the present format has it."""
    if saved["format"] < 2:
        saved["network"] |= {"facts": [], "blocks": None, "second": None}
    if saved["format"] < 3:
        saved["network"] |= dict.fromkeys(("structural", "actors", "rows", "values", "latent"))
        saved["network"] |= {"orders": {}, "panel": {}}
        saved |= {"dependence": [], "absorbed": [], "mutual_offset": 0.0}
    saved["settings"] |= implied_by(saved["settings"], FitOptions)
    if saved["format"] < 4:
        saved = _to_format_4(saved)
    return saved


def _to_format_4(old: Plain) -> Plain:
    """Format 4 gives effects, variances and decays their names, and each notice a code."""
    choice = old["choice"]
    network = old["network"]
    entries = [Term.restored(term) for term in old["terms"]]
    decay_names = [term.name for term in entries if term.role == "decay"]
    effects = _effects(old)
    path = _path(old, decay_names)
    theta = choice["theta"]
    support = np.isfinite(path["weights"])
    if path["table"]["lambda"][choice["row"]] != 0:
        support = with_parents(support & (theta != 0), path["parents"])
    key = choice.get("method", "exact")
    described = [description for description, _ in effects]
    estimate = {
        **{
            name: choice[name] for name in ("row", "criterion", "refit", "infinite", "covariance", "cov_type")
        },
        **{name: choice.get(name) for name in ("loglik", "held_out", "mc_error", "trace")},
        "path": None,
        "support": support,
        "loglik_error": choice.get("loglik_error", 0.0),
        "sampled": choice.get("mc_error") is not None and key != "mcmc",
        "method": _method(key, described, counts=network["values"] is not None),
        "parameters": {
            "theta": theta,
            "variances": {
                each["name"]: fitted["covariance"]
                for each, fitted in effects
                if fitted["covariance"] is not None
            },
            "decays": dict(zip(decay_names, choice.get("decays", []), strict=True)),
            "dispersion": path["dispersion"],
            "departures": {},
        },
        "effects": {description["name"]: fitted for description, fitted in effects},
        "notices": _notices(choice["notices"]),
    }
    checked = None
    if choice.get("checked") or choice.get("holds_up"):
        checked = {"title": "", "estimates": None, "errors": None, "holds_up": choice.get("holds_up")}
        checked |= choice.get("checked") or {}
    terms = {name: old[name] for name in ("similarities", "dependence", "absorbed", "mutual_offset")}
    return {
        "settings": old["settings"],
        "network": _network(network),
        "terms": terms | {"entries": old["terms"], "node_functions": old["effects"]},
        "effects": described,
        "path": path,
        "estimate": estimate,
        "checked": checked,
    }


def _effects(old: Plain) -> list[tuple[Plain, Plain]]:
    """The saved form of each effect, and that of its fitted values."""

    def fitted(values: np.ndarray, sds: np.ndarray, covariance: np.ndarray | None = None) -> Plain:
        unknown = dict.fromkeys(("intervals", "posterior", "p_value"))
        return {"values": values, "sds": sds, "covariance": covariance, **unknown}

    effects: list[tuple[Plain, Plain]] = []
    nodes = old["choice"].get("effects")
    blocks = old["choice"].get("blocks")
    if nodes and old["absorbed"]:
        effects.append(({"name": "fixed", "roles": old["absorbed"]}, fitted(nodes["modes"], nodes["sds"])))
    elif nodes:
        effects.append(({"name": "nodes"}, fitted(nodes["modes"], nodes["sds"], nodes["covariance"])))
    if blocks:
        variance = np.array([[blocks["sd"] ** 2]])
        effects.append(
            ({"name": "blocks"}, fitted(blocks["modes"][:, None], blocks["sds"][:, None], variance))
        )
    positions = (old["network"]["actors"] or old["network"])["latent"]
    if positions is not None:
        effects.append(({"name": "positions"}, fitted(positions, np.zeros_like(positions))))
    return effects


def _path(old: Plain, decay_names: list[str]) -> Plain:
    path = dict.fromkeys(("gradients", "parents", "sandwich", "dispersion", "covariance")) | old["path"]
    # Σ and τ² were in one matrix, with τ² in the last corner.
    matrix = path["covariance"]
    variances = {}
    if matrix is not None and old["settings"]["block_effects"]:
        variances["blocks"] = matrix[-1:, -1:]
        matrix = matrix[:-1, :-1]
    if matrix is not None and old["settings"]["random_effects"]:
        variances["nodes"] = matrix
    return path | {
        "variances": variances,
        "relative": False,
        "searched": path.get("searched", []),
        "decays": dict(zip(decay_names, path.get("decays", []), strict=True)),
        "separation": {"complete": True} | path["separation"],
        "notices": _notices(path["notices"]),
    }


def _method(key: str, effects: list[Plain], counts: bool) -> Plain:
    if key == "mcmc":
        return saved_method(
            Method(
                key=key, name="maximum likelihood by MCMC", error_qualifiers=("with the Monte Carlo error",)
            )
        )
    no_terms = Terms([], [], [], directed=True, dispersion=1.0 if counts else None)
    model = Model(no_terms, tuple(map(restored_effect, effects)))
    return saved_method((Variational() if key == "exact" else PseudoLikelihood()).method(model))


def _network(old: Plain) -> Plain:
    rows = old["rows"]
    return old | {
        "notices": _notices(old["notices"], rows["binary"] if rows else ()),
        "rows": rows | {"binary": [*rows["binary"], _BINARY_ONLY]} if rows else None,
        "panel": {name: _network(wave) for name, wave in old["panel"].items()},
        "actors": _network(old["actors"]) if old["actors"] else None,
    }


def _notices(texts: list[str], binary_only: Iterable[str] = ()) -> list[Plain]:
    """``binary_only`` has the endings of those that do not hold for a fit of counts."""

    def message(text: str) -> Message:
        for opening, code in _CODES.items():
            if text.startswith(opening):
                return serious(code, text)
        return Message(_BINARY_ONLY if text.endswith(tuple(binary_only)) else "saved", text)

    return saved_messages(map(message, texts))
