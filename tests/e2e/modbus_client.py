"""A Modbus master that can also send what no library would."""
import struct

import pymodbus

from harness import wait_for
from register_client import Refused, RegisterMaster, to_bytes, to_words

# What differs between Debian 12's pymodbus 3.0 and Debian 13's 3.8.
if pymodbus.__version__.startswith("3.0."):
    from pymodbus.framer.rtu_framer import ModbusRtuFramer
    from pymodbus.mei_message import ReadDeviceInformationRequest
    from pymodbus.utilities import computeCRC

    RTU_FRAMER = ModbusRtuFramer

    def write_and_read(client, values, **addresses):
        return client.readwrite_registers(write_registers=values, unit=1, **addresses)

    def read_identity(client):
        return client.execute(ReadDeviceInformationRequest(unit=1))
else:
    from pymodbus.framer import FramerRTU, FramerType

    RTU_FRAMER, computeCRC = FramerType.RTU, FramerRTU.compute_CRC

    def write_and_read(client, values, **addresses):
        return client.readwrite_registers(values=values, slave=1, **addresses)

    def read_identity(client):
        return client.read_device_information(slave=1)


def tcp_frame(pdu, transaction=1, unit=1):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


def rtu_frame(pdu, unit=1):
    body = bytes([unit]) + pdu
    return body + struct.pack(">H", computeCRC(body))


def request(function, first, count_or_value):
    return struct.pack(">BHH", function, first, count_or_value)


def write_request(first, words):
    return request(16, first, len(words)) + bytes([2 * len(words)]) + to_bytes(words)


class Operator(RegisterMaster):
    KIND = "modbus"
    unit = 1

    def next_reply(self):
        """(transaction, unit, PDU)"""
        transaction, protocol, length, unit = struct.unpack(">HHHB", self.line.receive(7))
        assert protocol == 0
        return transaction, unit, self.line.receive(length - 1)

    def exchange(self, pdu):
        self.line.send(tcp_frame(pdu, 0xBEEF, self.unit))
        transaction, unit, reply = self.next_reply()
        assert (transaction, unit) == (0xBEEF, self.unit)
        return reply

    def ask(self, pdu):
        reply = self.exchange(pdu)
        if reply[0] == pdu[0] | 0x80:
            raise Refused(reply[1])
        assert reply[0] == pdu[0]
        return reply[1:]

    def read(self, first, count, function=4):
        return to_words(self.ask(request(function, first, count))[1:])

    def write(self, first, words):
        assert self.ask(write_request(first, words)) == struct.pack(">HH", first, len(words))

    def wait_for_register(self, address, word):
        wait_for(lambda: self.read(address, 1) == [word], what=f"{word} in register {address}")

    def bits(self, function, first, count):
        packed = int.from_bytes(self.ask(request(function, first, count))[1:], "little")
        return [packed >> i & 1 for i in range(count)]

    def channel(self, number):
        page, within = divmod(number, 16000)
        self.unit += page
        try:
            return super().channel(within)
        finally:
            self.unit -= page


class RtuMaster(Operator):
    def exchange(self, pdu):
        self.line.send(rtu_frame(pdu, self.unit))
        head = self.line.receive(3)
        rest = 2 if head[1] & 0x80 else head[2] + 2 if head[1] in (1, 2, 3, 4, 23) else 5
        frame = head + self.line.receive(rest)
        assert frame == rtu_frame(frame[1:-2], self.unit)
        return frame[1:-2]
