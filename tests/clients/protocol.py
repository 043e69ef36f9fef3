"""The parts of the protocol that psycopg leaves out, and malformed messages. The server takes 2 clients."""

import os
import socket
import struct
from pathlib import Path

from client import DEADLINE_SECONDS, run_checks, wait_until


class Wire:
    def __init__(self):
        self.socket = socket.create_connection(("127.0.0.1", int(os.environ["PGPORT"])), DEADLINE_SECONDS)
        self.reader = self.socket.makefile("rb")
        self.send(b"", struct.pack("!i", 3 << 16) + b"user\0dgp\0\0")
        self.greeting = self.replies()

    def send(self, tag, body):
        self.socket.sendall(tag + struct.pack("!i", len(body) + 4) + body)

    def replies(self):
        """The messages up to the next ReadyForQuery or the connection's end."""
        found = []
        while (tag := self.reader.read(1)) not in (b"Z", b""):
            found.append((tag.decode(), self.reader.read(struct.unpack("!i", self.reader.read(4))[0] - 4)))
        self.reader.read(5)
        return found

    def ask(self, *messages):
        for tag, body in [*messages, (b"S", b"")]:
            self.send(tag, body)
        return self.replies()

    def close(self):
        self.reader.close()
        self.socket.close()


def tags(replies):
    return "".join(tag for tag, _ in replies)


def parse(sql):
    return b"P", b"\0" + sql.encode() + b"\0\0\0"


def bind(*values):
    """Binary parameters, and text results."""
    packed = b"".join(struct.pack("!i", len(value)) + value for value in values)
    return b"B", b"\0\0" + struct.pack("!hhh", 1, 1, len(values)) + packed + b"\0\0"


def execute(rows=0):
    return b"E", b"\0" + struct.pack("!i", rows)


DESCRIBE = (b"D", b"S\0")
WIRE = Wire()


def check_parameter_types_are_inferred_and_rows_come_in_portions():
    described = WIRE.ask(parse("SELECT value FROM generate_series(1, 9) WHERE value > $1"), DESCRIBE)
    assert tags(described) == "1tT" and described[1][1] == struct.pack("!hi", 1, 20), described
    replies = WIRE.ask(bind(struct.pack("!q", 6)), execute(2), execute(2))
    assert tags(replies) == "2DDsDC", replies
    assert [body[-1:] for tag, body in replies if tag == "D"] == [b"7", b"8", b"9"]


def check_describing_neither_trains_nor_writes():
    for sql in ["CREATE MODEL m OPTIONS (target = $1) AS SELECT * FROM sales", "COPY (SELECT $1) TO 'm.csv'"]:
        replies = WIRE.ask(parse(sql), DESCRIBE, bind(b"y"), (b"D", b"P\0"))
        assert tags(replies) == "1tn2n", replies
    assert not Path("models/m").exists() and not Path("m.csv").exists()


def check_malformed_messages_are_errors():
    cases = [
        (b"08P01", [(b"B", b"\0\0\0\x09")]),
        (b"08P01", [(b"B", b"\0\0\0\0\0\x01\x7f\xff\xff\xff")]),
        (b"08P01", [(b"P", b"no end")]),
        (b"08P01", [parse("SELECT $2"), bind(b"x")]),
        (b"22021", [parse("SELECT $1"), bind(b"\xff")]),
        (b"26000", [(b"B", b"\0nope\0" + bytes(6))]),
        (b"42601", [parse("SELECT 1; SELECT 2")]),
        (b"54000", [parse("SELECT " + ", ".join(["$1"] * 40)), bind(b"x" * (1 << 20))]),
    ]
    for sqlstate, messages in cases:
        tag, body = WIRE.ask(*messages, execute())[-1]
        assert tag == "E" and b"C" + sqlstate in body, (sqlstate, body)
    assert tags(WIRE.ask(parse(""), bind(), execute())) == "12I"


def check_connections_are_limited():
    second, third = Wire(), Wire()
    assert "E" not in tags(second.greeting) and b"C53300" in third.greeting[-1][1]
    second.close()
    wait_until(lambda: "E" not in tags(Wire().greeting))


run_checks(globals())
