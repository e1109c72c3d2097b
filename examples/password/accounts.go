package main

import (
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"sync"
)

// accounts stands in for your table of users. coatcheck keeps no passwords.
type accounts struct {
	rounds int

	mu     sync.Mutex
	byName map[string]credential
}

type credential struct{ salt, hash []byte }

func (a *accounts) hash(password string, salt []byte) ([]byte, error) {
	return pbkdf2.Key(sha256.New, password, salt, a.rounds, sha256.Size)
}

func (a *accounts) set(name, password string) error {
	salt := []byte(rand.Text())
	hash, err := a.hash(password, salt)
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.byName[name] = credential{salt, hash}
	return nil
}

// check takes as long for a name that does not exist.
func (a *accounts) check(name, password string) (bool, error) {
	a.mu.Lock()
	stored := a.byName[name]
	a.mu.Unlock()
	hash, err := a.hash(password, stored.salt)
	return err == nil && subtle.ConstantTimeCompare(hash, stored.hash) == 1, err
}
