"""The official SDK's server, on the older HTTP+SSE transport. Usage: mcp_older_server.py PORT"""

import sys

from mcp.server.fastmcp import FastMCP

server = FastMCP("older", host="127.0.0.1", port=int(sys.argv[1]))


@server.tool()
def greet():
    return "hello"


@server.tool()
def hidden():
    return "hello"


@server.tool()
def send():
    return "sent"


server.run("sse")
