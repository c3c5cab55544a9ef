"""A manifest's `requires`, held against what is installed."""

from collections.abc import Iterable

from oddflow._core.contract.errors import ManifestError


def check_requirements(requirements: Iterable[str]) -> None:
    for text in requirements:
        from importlib import metadata

        from packaging.requirements import InvalidRequirement, Requirement

        try:
            requirement = Requirement(text)
        except InvalidRequirement as error:
            raise ManifestError(
                f'requires: {text!r} is not a requirement like "oddflow-pyod>=0.1".'
            ) from error
        if requirement.marker is not None and not requirement.marker.evaluate():
            continue
        try:
            version = metadata.version(requirement.name)
        except metadata.PackageNotFoundError:
            found = "it is not installed"
        else:
            if requirement.specifier.contains(version, prereleases=True):
                continue
            found = f"version {version} is installed"
        raise ManifestError(
            f"requires: this manifest needs {text}, but {found}. Install {requirement.name} with pip, "
            "from its folder or its git URL."
        )
