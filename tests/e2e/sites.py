"""Pieces of configuration, and a gateway with its HTTP client, for the engine's tests."""
import http_client
from harness import free_port


def section(kind, name="", /, **keys):
    return f"[{kind} {name}]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items())


def driver(name="bench", address="sim", **keys):
    return section("driver", name, address=address, **keys)


def device(name, model, socket, driver="bench", **keys):
    return section("device", name, driver=driver, model=model, socket=socket, **keys)


def instrument(name, kind, socket=None, driver="bench", **keys):
    place = {"socket": socket} if socket else {}
    return section("instrument", name, type=kind, driver=driver, **place, **keys)


def real(port, name="bench", **keys):
    return driver(name, f"127.0.0.1:{port}", **keys)


def simulator(start, devices="", **keys):
    """Starts a gateway that is only a simulator. Returns its LWDAQ port."""
    port = free_port()
    start(driver(listen=port, **keys) + devices)
    return port


def serve(start, text, access="control", **options):
    """Starts a gateway. Returns an HTTP client, whose `gateway` and `section` are its own."""
    http, address = http_client.section(access)
    client = http_client.Client(address)
    client.section = http
    client.gateway = start(text + http, **options)
    return client


def words(kind, target=0, device=0, job=0, type=0, element=0, value=0, delay=0, count=0, flags=0,
          settle=0):
    return [kind, target, device, job, type << 8 | element, value, delay >> 16, delay & 0xFFFF,
            count >> 16, count & 0xFFFF, flags, settle]


def operate(client, *arguments, **fields):
    """(code, result bytes)"""
    answer = client.operate(words=words(*arguments, **fields)).json()
    return answer["code"], bytes.fromhex(answer["data"])


def driver_state(client, name="bench"):
    return next(row["state"] for row in client.get("/api/drivers") if row["name"] == name)


BCAM_PAIR = (device("eye", "A2048", 5, source="lamp", spots="1234.5 987.6 2100 1500")
             + device("lamp", "A2048", 8))
