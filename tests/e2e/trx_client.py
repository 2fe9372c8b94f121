"""A TRX master, written from docs/trx.md with strings of bits."""
from register_client import Refused, RegisterMaster

GAP = b"\xf0"


def frame(words, wrong_parity=()):
    bits = "".join(f"1{word:016b}{(f'{word:b}'.count('1') + (i in wrong_parity)) % 2}0"
                   for i, word in enumerate(words)) + "0"
    bits += "0" * (-len(bits) % 4)
    halves = "".join("10" if bit == "1" else "01" for bit in bits)
    return int(halves, 2).to_bytes(len(halves) // 8, "big") + GAP


class Operator(RegisterMaster):
    KIND = "trx"

    def __init__(self, address, train=True):
        super().__init__(address)
        if train:
            assert self.ask([0]) == [0]

    def next_reply(self):
        data = self.line.receive(6)
        while not data.endswith(GAP):
            data += self.line.receive(1)
        bits = "".join(f"{byte:08b}" for byte in data[:-1])[::2]
        words = [int(bits[i + 1:i + 17], 2) for i in range(0, len(bits) - 19, 19)]
        assert frame(words) == data
        return words

    def ask(self, words):
        self.line.send(frame(words))
        return self.next_reply()

    def checked(self, words):
        first, status, *data = self.ask(words)
        assert first == words[0]
        if status:
            raise Refused(status)
        return data

    def read(self, first, count):
        return self.checked([1, first, count])

    def write(self, first, words):
        assert self.checked([2, first, *words]) == []
