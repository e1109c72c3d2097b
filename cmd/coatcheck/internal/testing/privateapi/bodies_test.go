package privateapi

import "github.com/coatcheck/coatcheck/vault"

// These are the API's bodies as a client reads them.

const maxBodySize = 1 << 20

type account struct {
	AccountID   string `json:"account_id"`
	Username    string `json:"username"`
	DisplayName string `json:"display_name"`
	Email       string `json:"email"`
}

type tokenReply struct {
	AccessToken string            `json:"access_token"`
	TokenType   string            `json:"token_type"`
	ExpiresAt   *int64            `json:"expires_at"`
	Scopes      []string          `json:"scopes"`
	Extra       map[string]string `json:"extra"`
	account
}

type connectionReply struct {
	Provider  string      `json:"provider"`
	Label     string      `json:"account"`
	State     vault.State `json:"state"`
	ExpiresAt *int64      `json:"expires_at"`
	KeptUntil int64       `json:"kept_until"`
	Scopes    []string    `json:"scopes"`
	account
}

type problem struct {
	Code    string `json:"error"`
	Field   string `json:"field"`
	Message string `json:"message"`
}
