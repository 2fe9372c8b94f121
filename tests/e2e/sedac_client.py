"""A SEDAC master, written from docs/sedac.md with strings of bits."""
from register_client import Refused, RegisterMaster

WRITE, READ, SWITCH, COLLECT = range(4)
NO_RESPONSE = bytes(3)


def packed(octets, tail):
    bits = "".join(f"{octet:08b}{1 - f'{octet:b}'.count('1') % 2}" for octet in octets) + tail
    return int(bits, 2).to_bytes(len(bits) // 8, "big")


def telegram(function, register=0, data=0, pulse=False):
    head, subaddress = function << 6 | pulse << 5 | register // 256, register % 256
    high, low = divmod(data, 256)
    return packed([head, subaddress, head ^ subaddress ^ high ^ low, high, low], "000")


def data_of(reply):
    """None without a response."""
    if reply == NO_RESPONSE:
        return None
    bits = f"{int.from_bytes(reply, 'big'):024b}"
    high, low = int(bits[:8], 2), int(bits[9:17], 2)
    assert reply == packed([high, low], "100000")
    return high << 8 | low


class Operator(RegisterMaster):
    KIND = "sedac"

    def replies(self, count):
        data = self.line.receive(3 * count)
        return [data_of(data[i:i + 3]) for i in range(0, len(data), 3)]

    def ask(self, *fields, **pulse):
        self.line.send(telegram(*fields, **pulse))
        return self.replies(1)[0]

    def read(self, first, count):
        self.line.send(b"".join(telegram(READ, first + i) for i in range(count)))
        words = self.replies(count)
        if None in words:
            raise Refused(None)
        return words

    def write(self, first, words):
        for register, word in enumerate(words, first):
            if self.ask(WRITE, register, word) != word:
                raise Refused(None)
