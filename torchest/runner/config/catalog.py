"""The config files on offer, shipped and the user's own, read however they were saved."""

import codecs
import copy
import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchest.errors import InputError
from torchest.runner.config import saved
from torchest.runner.config.keys import FUNCTION, GROUPS, suggest

_PACKAGE = Path(__file__).parents[2]
SHIPPED = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_SUFFIXES = (".yaml", ".yml")
_WHOLE_MODELS = ({"A", "C", "Q", "R"}, {"f", "h", "Q", "R"}, {"level", "R"})
USERS_PRIMARY = "users_primary"


class Catalog:
    """Finds each option of each group. A user's file may not hide another of the same name."""

    def __init__(
        self, folders: Iterable[Path] = (), path: Path | None = None, name: str | None = None
    ) -> None:
        """`path` and `name` are --config-path and --config-name, which choose a primary config."""
        self.folders = [folder.expanduser().resolve() for folder in (*([path] if path else []), *folders)]
        self._paths = {(group, file.stem): file for group, file in _files(SHIPPED)}
        self.user_options: list[tuple[str, str]] = []
        # Options that were chosen by a file's path or a function's, and what was typed for each.
        self.typed_as: dict[tuple[str, str], str] = {}
        self.primary_file = self._find_primary(path, name)
        self.repeated: Path | None = None
        if self.primary_file and saved.is_saved(read_config(self.primary_file, may_be_saved=True)):
            self.repeated, self.primary_file = self.primary_file, None
        for folder in self.folders:
            files = _files(folder)
            if not files and folder not in (self.primary_file or self.repeated or Path()).parents:
                raise InputError(
                    f"--config-dir: {folder} has no configs. Put each in its group's subfolder, "
                    f"such as {folder / 'model' / 'plant.yaml'}."
                )
            for group, file in files:
                self._add(group, file.stem, file)

    @property
    def primary(self) -> str:
        """The name under which Hydra finds the primary config."""
        return USERS_PRIMARY if self.primary_file else "config"

    def user_folders(self) -> list[Path]:
        """Where the user's Python modules may lie: in a --config-dir, or beside a config."""
        files = [self.primary_file, *(self._paths.get(option) for option in self.user_options)]
        return [*self.folders, *(file.parent for file in files if file)]

    def names(self, group: str) -> list[str]:
        return sorted(name for owner, name in self._paths if owner == group)

    def choose(self, group: str, choice: str, key: str) -> str:
        """The name of the option that `key` chose, by name or by the path of a file."""
        if choice.lower().endswith(_SUFFIXES):
            path = Path(choice).expanduser()
            if path.is_file():
                name = self._add_by_path(group, path.resolve())
                self.typed_as[group, name] = choice
                return name
            if (group, path.stem) not in self._paths or path.name != choice:
                raise InputError(f"{key}: there is no file {path}.")
            return path.stem
        if group == "algorithm" and (group, choice) not in self._paths and FUNCTION.fullmatch(choice):
            return self._add_function(choice)
        if group == "prior" and (group, choice) not in self._paths and ("model", choice) in self._paths:
            self._add(group, choice, self._paths["model", choice])
        if (group, choice) not in self._paths:
            raise InputError(f"{key}: there is no {group} {choice!r}. {suggest(choice, self.names(group))}")
        return choice

    def description(self, group: str, name: str) -> str:
        """The file's first comment."""
        comment = re.search(r"^# *([^@\s].*)", _read_text(self._paths[group, name]), re.MULTILINE)
        return comment[1].strip() if comment else ""

    def package(self, group: str, name: str) -> str | None:
        """Where in the config the file's keys go, if not under its group."""
        if (group, name) not in self._paths:
            return None
        header = re.search(r"^# *@package +(\S+)", _read_text(self._paths[group, name]), re.MULTILINE)
        return header[1] if header else "_global_" if group == "experiment" else None

    def content(self, group: str, name: str) -> dict[str, Any]:
        """The file's keys, as written."""
        if (group, name) not in self._paths:
            return {"_target_": self.typed_as[group, name]}
        return read_config(self._paths[group, name], may_be_saved=group == "experiment")

    def load(self, group: str, name: str, heirs: tuple[str, ...] = ()) -> dict[str, Any]:
        """The file's keys, on top of those of the files that its `defaults` list names.

        A prior's file that holds a whole model gives that as its key `model`.
        """
        if name in heirs:
            raise InputError(f"{self._paths[group, name]}: its defaults lead back to itself.")
        content = self.content(group, name)
        inherited: dict[str, Any] = {}
        parents = content.pop("defaults", [])
        if not isinstance(parents, list):
            raise InputError(f"{self._paths[group, name]}: defaults must be a list, as in [other, _self_].")
        for parent in parents:
            if isinstance(parent, str) and parent != "_self_" and "/" not in parent:
                chosen = self.choose(group, parent, f"defaults of {group} {name}")
                inherited |= self.load(group, chosen, (*heirs, name))
        content = inherited | content
        is_model = any(needed <= content.keys() for needed in _WHOLE_MODELS) and "model" not in content
        return {"model": content} if group == "prior" and is_model and not heirs else content

    def for_hydra(self, group: str, name: str, typed: Collection[str]) -> dict[str, Any]:
        """The file's keys. `typed` are the command line's."""
        if group == "prior" and "model" in (loaded := self.load(group, name)):
            return loaded
        content = self.content(group, name)
        if group != "experiment" or not saved.is_saved(content):
            return content
        return saved.replacing_groups(content, self._algorithm_of(content["algorithm"]), typed)

    def _algorithm_of(self, settings: dict[str, Any]) -> str | None:
        """The option that runs the same function. A shipped one has the function's name."""
        target = str(settings.get("_target_"))
        names = [
            name for name in self.names("algorithm") if self.load("algorithm", name).get("_target_") == target
        ]
        return min(names, key=lambda name: not target.endswith(f".{name}"), default=None)

    def _find_primary(self, path: Path | None, name: str | None) -> Path | None:
        if path is None and name in (None, "config", "config.yaml"):
            return None
        folders = self.folders[:1] if path else [*self.folders, Path.cwd()]
        if found := next(filter(None, (find_config(folder, name or "config") for folder in folders)), None):
            return found
        if name is None:
            _files(self.folders[0])  # Its groups serve the shipped primary config, if the folder exists.
            return None
        stem = Path(name).stem
        cure = f"Use experiment={stem}." if stem in self.names("experiment") else "Set --config-path."
        raise InputError(f"--config-name: there is no {name} in {', '.join(map(str, folders))}. {cure}")

    def _add_function(self, target: str) -> str:
        """An algorithm without a file goes by its function's name, with its module's if that is taken."""
        name = target.rpartition(".")[2]
        while ("algorithm", name) in self._paths or self.typed_as.get(("algorithm", name), target) != target:
            name = target.replace(".", "_") if name == target.rpartition(".")[2] else f"{name}_"
        if ("algorithm", name) not in self.typed_as:
            self.typed_as["algorithm", name] = target
            self.user_options.append(("algorithm", name))
        return name

    def _add_by_path(self, group: str, path: Path) -> str:
        name = re.sub(r"[^A-Za-z0-9_]", "_", path.stem) + "_file"
        while self._paths.get((group, name), path) != path:
            name += "_"
        self._add(group, name, path)
        return name

    def _add(self, group: str, name: str, path: Path) -> None:
        known = self._paths.get((group, name))
        if known is None:
            self._paths[group, name] = path
            self.user_options.append((group, name))
        elif known.read_bytes() != path.read_bytes():  # A copy of the shipped folder hides nothing.
            other = "a config that torchest ships" if known.is_relative_to(SHIPPED) else known
            raise InputError(f"{path} has the same name as {other}. Rename it.")


def find_config(folder: Path, name: str) -> Path | None:
    files = (folder / Path(name + suffix).expanduser() for suffix in ("", *_SUFFIXES))
    return next(
        (file.resolve() for file in files if file.suffix.lower() in _SUFFIXES and file.is_file()), None
    )


def read_config(path: Path, may_be_saved: bool = False) -> dict[str, Any]:
    """The file's keys, as written."""
    return copy.deepcopy(_parsed(path, _read_text(path), may_be_saved))


@lru_cache(256)
def _parsed(path: Path, text: str, may_be_saved: bool) -> dict[str, Any]:
    import yaml
    from omegaconf import OmegaConf
    from omegaconf._utils import get_yaml_loader
    from omegaconf.errors import OmegaConfBaseException

    try:
        plain = yaml.load(text, get_yaml_loader()) or {}
        if not isinstance(plain, dict):
            raise InputError(f"{path} must hold 'key: value' lines, with a space after each colon.")
        _refuse_other_bases(path, yaml.scan(text))
        if may_be_saved and saved.is_saved(plain):
            return saved.to_repeat(path, plain, text.startswith(saved.MARK.strip()))
        content: Any = OmegaConf.to_container(OmegaConf.create(plain))
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    return content


def _files(folder: Path) -> list[tuple[str, Path]]:
    if not folder.is_dir():
        raise InputError(f"--config-dir: there is no folder {folder}.")
    return [
        (group, path)
        for group in (*GROUPS, "hydra/launcher", "hydra/sweeper")
        for path in sorted((folder / group).glob("*"))
        if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")
    ]


def _refuse_other_bases(path: Path, tokens: Iterable[Any]) -> None:
    """YAML reads 010 as the octal 8, and 1:30 as 90."""
    for token in tokens:
        if getattr(token, "plain", False) and re.fullmatch(
            r"[-+]?(0[0-7]+|\d+(:[0-5]?\d)+(\.\d*)?)", token.value
        ):
            raise InputError(
                f"{path}, line {token.start_mark.line + 1}: YAML does not read {token.value} as a decimal "
                "number. Leave out leading zeros and colons, or put text in quotes."
            )


def _read_text(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
