"""A FastAPI app with two tiers, and a limit on one route: `uvicorn fastapi_app:app`."""

from fastapi import FastAPI, Request
from paceline import AsyncClient, Claim
from paceline.asgi import RateLimitMiddleware
from starlette.types import Scope

# Limits for "user/regular/*" and "user/premium/*" in the server's configuration override these.
TIERS = {"regular": "2/second burst 4", "premium": "20/second burst 40"}
# Replace this with your own accounts. Never let a request name its own tier.
ACCOUNTS = {"regular-key": ("regular", "1"), "premium-key": ("premium", "2")}


def claims(scope: Scope) -> list[Claim]:
    request = Request(scope)
    # Unknown keys are limited by address, since a bucket for each made-up key would limit nothing.
    # Behind a proxy, pass --forwarded-allow-ips to uvicorn, or all clients share one address.
    anonymous = ("regular", f"address/{request.client.host if request.client else 'unknown'}")
    tier, user = ACCOUNTS.get(request.headers.get("x-api-key", ""), anonymous)
    every_route = Claim(f"user/{tier}/{user}", TIERS[tier])
    if scope["path"] == "/export":
        return [every_route, Claim(f"export/{user}", "2/hour sliding; 1 concurrent")]
    return [every_route]


app = FastAPI()
app.add_middleware(RateLimitMiddleware, client=AsyncClient(), claims=claims, on_failure="refuse")


@app.get("/")
@app.get("/export")
async def hello() -> dict[str, str]:
    return {"message": "hello"}
