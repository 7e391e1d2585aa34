"""A ROS 2 bag's files: which topics they hold, and the serialised messages of a few.

Nothing is parsed for a topic that is not asked for, so an odd one cannot spoil the bag.
"""

import sqlite3
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import yaml
import zstandard
from mcap.reader import NonSeekingReader, SeekingReader
from mcap.records import Channel, Schema

from sampling_gpmpc_ros.errors import InputError

_ZSTD, _MCAP, _SQLITE = b"\x28\xb5\x2f\xfd", b"\x89MCAP0\r\n", b"SQLite format 3\0"
_OTHER_COMPRESSION = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    b"BZh9": "bzip2",
    b"\x04\x22\x4d\x18": "lz4",
}


class Topic(NamedTuple):
    """A topic's message type, and that type's definition as far as the bag holds one."""

    kind: str
    serialisation: str
    encoding: str
    """Of the definition: ros2msg or ros2idl, and anything else if the recorder found none."""
    definition: str


Message = tuple[str, int, bytes]
"""The topic, the time of recording [ns] and the serialised message."""


class Bag:
    """A bag's folder, or one of its files, open for as long as `stack` is.

    Attributes:
        topics: those with messages.
        counts: how many messages each should have.
    """

    def __init__(self, path: Path, stack: ExitStack) -> None:
        files, listed = _listing(path) if path.is_dir() else ([path], Counter[str]())
        self._files = [_open(file, stack) for file in files]
        self.counts = sum((file.counts for file in self._files), Counter[str]()) | listed
        self.topics = {
            name: topic
            for file in self._files
            for name, topic in file.topics.items()
            if self.counts[name]
        }

    def messages(self, names: Collection[str]) -> Iterator[Message]:
        """The messages of some topics, file by file."""
        for file in self._files:
            for name, received, data in file.messages(names):
                if data.startswith(_ZSTD):  # no serialised message starts so
                    data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
                yield name, received, data


class _Mcap:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._file = stack.enter_context(path.open("rb"))
        self._file.seek(-len(_MCAP), 2)
        if self._file.read() != _MCAP:
            raise EOFError("the file has no end; `mcap recover` may repair it")
        self._file.seek(0)
        summary = SeekingReader(self._file).get_summary()
        self.topics: dict[str, Topic] = {}
        self.counts = Counter[str]()
        if summary and summary.statistics and summary.schemas and summary.channels:
            for key, count in summary.statistics.channel_message_counts.items():
                channel = summary.channels[key]
                self._note(summary.schemas.get(channel.schema_id), channel, count)
            self._indexed = bool(summary.chunk_indexes)
        else:
            self._indexed = False
            for schema, channel, _ in self._reader().iter_messages(log_time_order=False):
                self._note(schema, channel, 1)

    def messages(self, names: Collection[str]) -> Iterator[Message]:
        for _, channel, message in self._reader().iter_messages(list(names), log_time_order=False):
            yield channel.topic, message.log_time, message.data

    def _reader(self) -> SeekingReader | NonSeekingReader:
        self._file.seek(0)
        return (SeekingReader if self._indexed else NonSeekingReader)(self._file, True)

    def _note(self, schema: Schema | None, channel: Channel, count: int) -> None:
        self.counts[channel.topic] += count
        if count and schema and channel.topic not in self.topics:
            definition = schema.data.decode(errors="replace")
            topic = Topic(schema.name, channel.message_encoding, schema.encoding, definition)
            self.topics[channel.topic] = topic


class _Sqlite:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        address = f"{path.resolve().as_uri()}?immutable=1"
        self._database = stack.enter_context(closing(sqlite3.connect(address, uri=True)))
        self._database.text_factory = lambda text: text.decode(errors="replace")
        query = self._database.execute
        definitions = {}
        if query("PRAGMA table_info(message_definitions)").fetchall():  # Humble has none
            rows = query(
                "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
            )
            definitions = {kind: rest for kind, *rest in rows}
        counts = dict(query("SELECT topic_id, count(*) FROM messages GROUP BY topic_id"))
        self.topics: dict[str, Topic] = {}
        self.counts = Counter[str]()
        for key, name, kind, form in query(
            "SELECT id, name, type, serialization_format FROM topics"
        ):
            if key in counts:
                self.topics[name] = Topic(kind, form, *definitions.get(kind, ("", "")))
                self.counts[name] += counts[key]

    def messages(self, names: Collection[str]) -> Iterator[Message]:
        return self._database.execute(
            "SELECT name, timestamp, data FROM messages JOIN topics ON topic_id = topics.id "
            f"WHERE name IN ({', '.join('?' * len(names))})",
            list(names),
        )


def _listing(folder: Path) -> tuple[list[Path], Counter[str]]:
    """The files and the topics' message counts in the folder's metadata.yaml."""
    if not (metadata := folder / "metadata.yaml").is_file():
        raise InputError(
            f"{folder}: a folder without metadata.yaml, so no bag or a cut-off one; "
            "`ros2 bag reindex` may repair it"
        )
    try:
        content = yaml.safe_load(metadata.read_bytes())["rosbag2_bagfile_information"]
        files = [folder / Path(name).name for name in content["relative_file_paths"]]
        counts = Counter[str]()
        for each in content["topics_with_message_count"]:
            counts[each["topic_metadata"]["name"]] += each["message_count"]
    except (yaml.YAMLError, KeyError, TypeError):
        raise InputError(
            f"{metadata}: does not describe a bag; `ros2 bag reindex` may repair it"
        ) from None
    for file in files:
        if not file.is_file():
            raise InputError(f"{folder}: its file {file.name} is missing")
    return files, counts


def _open(path: Path, stack: ExitStack) -> _Mcap | _Sqlite:
    """The reader for the file's content, whatever its name."""
    content = path
    if _start(path).startswith(_ZSTD):
        content = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.stem)
        with path.open("rb") as packed, content.open("wb") as unpacked:
            zstandard.ZstdDecompressor().copy_stream(packed, unpacked)
    start = _start(content)
    if start.startswith(_MCAP):
        return _Mcap(content, stack)
    if start.startswith(_SQLITE):
        return _Sqlite(content, stack)
    for mark, program in _OTHER_COMPRESSION.items():
        if start.startswith(mark):
            raise InputError(f"{path}: compressed with {program}; unpack it first")
    if not start:
        raise EOFError(f"{path.name} holds nothing")
    if content != path:
        raise InputError(f"{path}: compressed with zstd, and no bag; unpack it first")
    raise InputError(f"{path}: neither an mcap nor a sqlite3 file")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(_SQLITE))
