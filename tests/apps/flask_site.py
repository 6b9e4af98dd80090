"""A Flask app, whose whole session is in its cookie. Its argument is a port."""

import sys

from flask import Flask, request, session

app = Flask(__name__)
app.secret_key = "only for tests"


@app.post("/login")
def log_in() -> str:
    if request.form["password"] == "pw":
        session.permanent = True
        session["user"] = request.form["name"]
    return "done"


@app.post("/logout")
def log_out() -> str:
    session.clear()
    return "done"


@app.get("/me")
def me() -> str:
    return f"<b>{session['user']}</b>" if "user" in session else "nobody"


app.run(port=int(sys.argv[1]))
