"""The yardstick for the daemon: paho and `json.loads`. Prints its CPU seconds per message. Takes PORT and COUNT."""

import json
import sys
import time

import paho.mqtt.client as paho


def main(port: int, count: int) -> None:
    seen, started = 0, 0.0

    def on_message(client: paho.Client, _: object, message: paho.MQTTMessage) -> None:
        nonlocal seen, started
        json.loads(message.payload)
        seen, started = seen + 1, started or time.process_time()
        if seen == count:
            print("per message", (time.process_time() - started) / count, flush=True)
            client.disconnect()

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)  # MQTT 3.1.1, paho's default and its cheapest
    client.on_connect = lambda *_: client.subscribe("t/#", 1)
    client.on_subscribe = lambda *_: print("subscribed", flush=True)
    client.on_message = on_message
    client.connect("127.0.0.1", port)
    client.loop_forever()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
