package convert

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/storeurl/dynamourl"
	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/dynamoenvelope"
	"github.com/coatcheck/coatcheck/legacy/galette"
	"github.com/coatcheck/coatcheck/legacy/redistoken"
)

const (
	maxInput     = 1 << 20
	checkTimeout = 30 * time.Second
)

// CheckOptions are the settings of "legacy check".
type CheckOptions struct {
	Source
	// Reveal prints the data's values, which are otherwise masked.
	Reveal bool
}

type verdict struct {
	Valid   bool            `json:"valid"`
	Expired bool            `json:"expired"`
	Data    json.RawMessage `json:"data"`
}

// Check reads one cookie or stored value from stdin, and prints the verdict as
// JSON. It returns nil only for one that is valid and unexpired. If it cannot
// tell, as when the old store is down, it prints nothing.
func Check(ctx context.Context, o CheckOptions, stdin io.Reader, stdout io.Writer) error {
	if err := o.checkFormat(); err != nil {
		return err
	}
	input, err := io.ReadAll(io.LimitReader(stdin, maxInput+1))
	if err != nil {
		return fmt.Errorf("reading standard input: %w", err)
	}
	if len(input) > maxInput {
		return errors.New("standard input is over 1 MiB: give one cookie or stored value")
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	data, err := o.read(ctx, strings.TrimSpace(strings.TrimPrefix(string(input), "\uFEFF")))

	var v verdict
	switch {
	case err == nil && o.Reveal:
		v = verdict{Valid: true, Data: data}
	case err == nil:
		v = verdict{Valid: true, Data: mask(data)}
	case errors.Is(err, legacy.ErrExpired):
		v = verdict{Valid: true, Expired: true}
	case !errors.Is(err, legacy.ErrInvalid):
		return err
	}
	out := json.NewEncoder(stdout)
	out.SetIndent("", "  ")
	out.SetEscapeHTML(false)
	return errors.Join(err, out.Encode(v))
}

func (s Source) read(ctx context.Context, input string) (json.RawMessage, error) {
	if s.Format == dynamoEnvelope && strings.HasPrefix(input, "{") {
		return s.readItem(ctx, input)
	}
	if err := s.checkSecrets(); err != nil {
		return nil, err
	}
	switch s.Format {
	case redisToken:
		reader, err := redistoken.NewReader(s.Secrets...)
		if err != nil {
			return nil, err
		}
		record, err := reader.Open(input)
		return json.RawMessage(record.JSON), err
	case galetteCookie:
		session, err := galette.Config{Secrets: s.Secrets}.Read(splitCookie(input))
		return session.Data, err
	default:
		_, value := splitCookie(input)
		return s.readRecord(ctx, value)
	}
}

func (s Source) readItem(ctx context.Context, item string) (json.RawMessage, error) {
	var region string
	if table, err := dynamourl.Parse(s.From); err == nil {
		region = table.Region
	}
	keys, err := newKMS(ctx, region)
	if err != nil {
		return nil, err
	}
	session, err := dynamoenvelope.Open(ctx, keys, []byte(item))
	return session.Data, err
}

func (s Source) readRecord(ctx context.Context, cookie string) (json.RawMessage, error) {
	r, err := s.open(ctx)
	if err != nil {
		return nil, err
	}
	defer r.close()
	var session legacy.Session
	switch s.Format {
	case signedCookie:
		session, err = r.signedCookie().Read(ctx, cookie)
	case connectSession:
		session, err = r.connectSession().Read(ctx, cookie)
	case dynamoEnvelope:
		session, err = r.dynamo.Read(ctx, cookie)
	case scsSession:
		session, err = r.scs().Read(ctx, cookie)
	}
	return session.Data, err
}

// splitCookie reads NAME=VALUE, with any attributes after it, or a bare value,
// which may end in base64's padding.
func splitCookie(input string) (name, value string) {
	input, _, _ = strings.Cut(input, ";")
	name, value, _ = strings.Cut(input, "=")
	if strings.Trim(value, "=") == "" {
		name, value = "", input
	}
	return name, strings.Trim(value, `"`)
}

// mask keeps the shape and the names of valid JSON, which are what a mapping is
// written from, and hides every value.
func mask(data json.RawMessage) json.RawMessage {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	var tree any
	_ = decoder.Decode(&tree) // at worst it stays nil
	masked, _ := json.Marshal(maskValue(tree))
	return masked
}

func maskValue(value any) any {
	switch value := value.(type) {
	case nil:
	case map[string]any:
		for name, member := range value {
			value[name] = maskValue(member)
		}
	case []any:
		for i, item := range value {
			value[i] = maskValue(item)
		}
	default:
		return "[redacted]"
	}
	return value
}
