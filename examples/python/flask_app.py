"""A Flask app that limits each address: `flask --app flask_app run`."""

from flask import Flask
from paceline import Claim, Client
from paceline.wsgi import RateLimitMiddleware

app = Flask(__name__)
app.wsgi_app = RateLimitMiddleware(  # type: ignore[method-assign]
    app.wsgi_app,
    client=Client(),
    claims=lambda environ: Claim(f"address/{environ['REMOTE_ADDR']}", "3/minute sliding"),
    on_failure="allow",
)


@app.get("/")
def hello() -> dict[str, str]:
    return {"message": "hello"}
