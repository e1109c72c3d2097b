package session

import (
	"context"
	"slices"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/store"
)

// A Binding is the account that a client or a pass was given at one provider. It gets no other.
type Binding struct {
	Provider string
	// Label says which of the user's connections it is, and is "" for the usual one.
	Label string
	// Subject is the account's id at the provider, or "" while that is not known.
	Subject string
}

// Bindings have each provider once. This file owns their format: the fields of each, in order.
type Bindings []Binding

// At returns the binding at a provider. With none, that is the usual connection, whosever it is.
func (list Bindings) At(provider string) (b Binding, found bool) {
	if i := slices.IndexFunc(list, func(b Binding) bool { return b.Provider == provider }); i >= 0 {
		return list[i], true
	}
	return Binding{Provider: provider}, false
}

// With returns a copy of the list, in which b is the binding at its provider.
func (list Bindings) With(b Binding) Bindings {
	return append(slices.DeleteFunc(slices.Clone(list), func(old Binding) bool { return old.Provider == b.Provider }), b)
}

func (list Bindings) hasLabel() bool {
	return slices.ContainsFunc(list, func(b Binding) bool { return b.Label != "" })
}

func (list Bindings) encode() []byte {
	var w binfields.Writer
	for _, b := range list {
		w.Text(b.Provider)
		w.Text(b.Label)
		w.Text(b.Subject)
	}
	return w
}

func decodeBindings(value []byte) (list Bindings, ok bool) {
	r := binfields.NewTextReader(value)
	for !r.Done() {
		b := Binding{r.Text(), r.Text(), r.Text()}
		if b.Provider == "" {
			return nil, false
		}
		list = append(list, b)
	}
	return list, true
}

// Bound returns the accounts of the credential that s was loaded by. KeepsToThem is false for a
// browser, whose user sees which account is connected.
func (s *Session) Bound() (list Bindings, keepsToThem bool) {
	if s.Pass != nil {
		return s.Pass.Bindings, true
	}
	return s.Bindings, s.Holder != nil
}

// Bind gives the program's session at key an account, in place of any other at that provider.
// Once the program has its tokens, that is too late, and nothing changes.
func (e *Engine) Bind(ctx context.Context, key store.Key, b Binding) error {
	_, err := e.Edit(ctx, key, func(s *State) error {
		if _, listed := s.holderName(); listed {
			return record.ErrUnchanged
		}
		s.Bindings = s.Bindings.With(b)
		return nil
	})
	return err
}

// Pin notes whose account s's credential has found under its label, unless another
// request has done so first. It returns the subject that counts from now on.
func (e *Engine) Pin(ctx context.Context, s *Session, found Binding) (subject string, err error) {
	pin := func(list *Bindings) error {
		if known, _ := list.At(found.Provider); known.Subject != "" {
			subject = known.Subject
			return record.ErrUnchanged
		}
		subject, *list = found.Subject, list.With(found)
		return nil
	}
	if s.Pass != nil {
		err = e.EditPass(ctx, s.Key, s.Pass.ID, func(p *Pass) error { return pin(&p.Bindings) })
	} else {
		_, err = e.Edit(ctx, s.Key, func(st *State) error { return pin(&st.Bindings) })
	}
	return subject, err
}
