"""Prints one channel, read over SEDAC. With examples/sedac.conf running:

    python3 examples/sedac_master.py 127.0.0.1:5021 1
"""
import socket
import struct
import sys

READ, ORDER_CHECK, FIRST_CHANNEL, CHANNELS, ALL_WELL = 1, 8, 1000, 1798, 0x01


def with_parity(*octets: int) -> int:
    """Each byte followed by its odd parity bit."""
    bits = 0
    for octet in octets:
        bits = bits << 9 | octet << 1 | (bin(octet).count("1") + 1) % 2
    return bits


def read(line: socket.socket, register: int) -> bytes:
    crate, subaddress = divmod(register, 256)
    head = READ << 6 | crate
    line.sendall((with_parity(head, subaddress, head ^ subaddress, 0, 0) << 3).to_bytes(6, "big"))
    reply = int.from_bytes(line.makefile("rb").read(3), "big")
    high, low = reply >> 16, reply >> 7 & 0xFF
    if reply != (with_parity(high, low) << 1 | 1) << 5:
        raise OSError(f"no response from crate {crate}, subaddress {subaddress}")
    return bytes([high, low])


def print_channel(line: socket.socket, number: int) -> int:
    if read(line, ORDER_CHECK) + read(line, ORDER_CHECK + 1) != struct.pack(">f", 123.456):
        raise OSError("the gateway has another word order; set word_order = ABCD")
    record = b"".join(read(line, FIRST_CHANNEL + 4 * number + word) for word in range(3))
    value, _, status = struct.unpack(">fBB", record)
    print(f"{value:.3f} status 0x{status:02X}")
    return int(status != ALL_WELL)


def main() -> int:
    address, number = sys.argv[1:] if len(sys.argv) == 3 else ("", "")
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and number.isdecimal() and int(number) < CHANNELS):
        print("usage: sedac_master.py HOST:PORT CHANNEL (0 to 1797)", file=sys.stderr)
        return 2
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=2) as line:
            return print_channel(line, int(number))
    except OSError as error:
        print(f"{address}: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
