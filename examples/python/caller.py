"""Takes tokens from shared buckets: at once or not at all, and by waiting in line."""

from paceline import Claim, Client

client = Client()

for _ in range(4):
    # The claim's limit applies unless the server's configuration has one for the key.
    if decision := client.try_consume(Claim("login/42", "3/hour burst 3")):
        print(f"login allowed, {int(decision.buckets[0].remaining)} left")
    else:
        print(f"login refused, retry in {decision.retry_after:.0f} s")

for _ in range(3):
    # With no burst, calls are spaced evenly.
    permit = client.acquire(Claim("host/example.com", "5/second"), max_wait=10)
    print(f"turn came after {permit.waited * 1000:.0f} ms")
