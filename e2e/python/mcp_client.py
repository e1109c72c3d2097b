"""The official MCP client, which knows only the server's address. Usage: mcp_client.py SERVER_URL REDIRECT_URL

It speaks lines of JSON. It prints the address to authorize at, and reads the query that came to REDIRECT_URL.
Then it answers {} with the names of the tools, and {"name": ..., "arguments": ...} with that tool's text.
"""

import asyncio
import json
import sys

import httpx
from mcp import ClientSession
from mcp.client.auth import OAuthClientProvider
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import OAuthClientMetadata


class Storage:
    tokens = client = None

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client


async def say(value):
    print(json.dumps(value), flush=True)


async def hear():
    return json.loads(await asyncio.to_thread(sys.stdin.readline) or "null")


async def hear_code():
    query = await hear()
    return query["code"][0], query["state"][0]


def connect(server_url, http):
    if server_url.endswith("/sse"):
        return sse_client(server_url, auth=http.auth)
    return streamable_http_client(server_url, http_client=http)


async def main(server_url, redirect_url):
    metadata = OAuthClientMetadata(client_name="Python", redirect_uris=[redirect_url])
    auth = OAuthClientProvider(server_url, metadata, Storage(), say, hear_code)
    async with (
        httpx.AsyncClient(auth=auth, timeout=60, trust_env=False) as http,
        connect(server_url, http) as (read, write, *_),
        ClientSession(read, write) as session,
    ):
        await session.initialize()
        while (call := await hear()) is not None:
            if call:
                await say((await session.call_tool(**call)).content[0].text)
            else:
                await say([tool.name for tool in (await session.list_tools()).tools])


asyncio.run(main(*sys.argv[1:]))
