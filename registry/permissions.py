"""Asking an MLflow server with logins whether the user may do something, before long work or a change in steps.

MLflow checks a request's permission before it looks at its content. So each question is put as a request that needs
the permission and changes nothing. That works behind any proxy that answers 403, too.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from dense_ml.errors import InputError
from registry.provenance import user_name
from registry.versions import RegisteredModel, Registry
from registry.workspace import EXPERIMENT_KIND

_UNUSED_ALIAS = "dense_permission_check"


def is_denial(error: Exception) -> bool:
    return getattr(error, "error_code", None) in ("PERMISSION_DENIED", "UNAUTHENTICATED")


def check_may_log_runs(registry: Registry) -> None:
    """Raise InputError unless the user may add runs to the config's experiment, which is made if there is none."""
    with _needing(f"EDIT on the experiment '{registry.name}'", "log runs"):
        experiment_id = registry.workspace.experiment_id(registry.name)
        if registry.workspace.is_server:
            key, default = EXPERIMENT_KIND
            kind = registry.client.get_experiment(experiment_id).tags.get(key, default)
            registry.client.set_experiment_tag(experiment_id, key, kind)


def check_may_edit(registry: Registry, model: RegisteredModel) -> None:
    """Raise InputError unless the user may add versions to the model, tag them, and set its aliases."""
    if registry.workspace.is_server and model.exists:
        with _needing(f"EDIT on the registered model '{model.name}'", "change its versions"):
            registry.client.set_registered_model_tag(model.name, "grid", registry.name)


def check_may_manage(registry: Registry, model: RegisteredModel) -> None:
    """Raise InputError unless the user may also delete the model's aliases and its versions' tags."""
    if registry.workspace.is_server and model.exists:
        with _needing(f"MANAGE on the registered model '{model.name}'", "clear an alias or a tag"):
            registry.client.delete_registered_model_alias(model.name, _UNUSED_ALIAS)


@contextmanager
def _needing(permission: str, purpose: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_denial(error):
            raise
        raise InputError(
            f"The MLflow server does not let {user_name()} {purpose}, so nothing was done. That takes the permission "
            f"{permission}. Ask its owner or the server's administrator for it."
        ) from error
