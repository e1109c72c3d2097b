package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

type caller struct {
	User  string `json:"user"`
	Email string `json:"email"`
}

func whoami(_ context.Context, call *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, caller, error) {
	header := call.Extra.Header
	return nil, caller{identity(header, "User"), identity(header, "Email")}, nil
}

// A service is the API that the route's token is for.
type service struct{ profileURL string }

func (s service) getProfile(ctx context.Context, call *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, map[string]any, error) {
	// This is the user's token at the service. coatcheck has removed the MCP client's own.
	authorization := call.Extra.Header.Get("Authorization")
	if authorization == "" {
		return nil, nil, errors.New("coatcheck sent no token: name a provider in the route's token setting")
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.profileURL, nil)
	if err != nil {
		return nil, nil, err
	}
	req.Header.Set("Authorization", authorization)
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer res.Body.Close()
	if res.StatusCode == http.StatusUnauthorized {
		reportRefusal(ctx)
	}
	if res.StatusCode != http.StatusOK {
		return nil, nil, fmt.Errorf("the service answered %s", res.Status)
	}
	var profile map[string]any
	err = json.NewDecoder(res.Body).Decode(&profile)
	return nil, profile, err
}

// identity reads a header that coatcheck has set: as a reverse proxy, or else through your own proxy.
func identity(h http.Header, name string) string {
	return cmp.Or(h.Get("X-Forwarded-"+name), h.Get("X-Auth-Request-"+name))
}
