// Package dynamourl turns a DynamoDB URL into a client, for the store and for its inspection.
package dynamourl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/coatcheck/coatcheck/internal/storeurl"
)

// DefaultTTLAttribute is the attribute that DynamoDB expires items by.
const DefaultTTLAttribute = "ttl"

// IsTTLOn reports whether a table expires its items, or is about to.
func IsTTLOn(ttl *types.TimeToLiveDescription) bool {
	whenOn := []types.TimeToLiveStatus{types.TimeToLiveStatusEnabled, types.TimeToLiveStatusEnabling}
	return ttl != nil && slices.Contains(whenOn, ttl.TimeToLiveStatus)
}

// poolSize bounds the connections, each of which carries one call at a time.
// All of them may be idle, so that none is closed only to be made again.
const poolSize = 512

// A Config is what a URL says.
type Config struct {
	Table, Prefix                       string
	PartitionKey, SortKey, TTLAttribute string
	Region, Endpoint                    string
}

// Parse reads a URL as dynamostore.Open describes.
func Parse(raw string) (*Config, error) {
	u, params, err := storeurl.Parse(raw, "dynamodb")
	if err != nil {
		return nil, err
	}
	if u.User != nil || u.Host == "" || strings.Contains(u.Host, ":") || strings.Trim(u.Path, "/") != "" {
		return nil, errors.New("write dynamodb://TABLE: credentials come from the AWS environment, and a host goes in endpoint=URL")
	}
	c := &Config{
		Table:        u.Host,
		Region:       params.String("region"),
		Endpoint:     params.String("endpoint"),
		Prefix:       params.String("prefix"),
		PartitionKey: params.String("partition_key"),
		SortKey:      params.String("sort_key"),
		TTLAttribute: cmp.Or(params.String("ttl_attribute"), DefaultTTLAttribute),
	}
	endpoint, err := url.Parse(c.Endpoint)
	isHTTP := err == nil && slices.Contains([]string{"http", "https"}, endpoint.Scheme)
	if c.Endpoint != "" && !isHTTP {
		return nil, errors.New("the parameter endpoint must start with https:// or http://")
	}
	return c, params.Err()
}

// NewClient returns a client with the AWS environment's credentials, and a
// function that closes its connections.
func (c *Config) NewClient(ctx context.Context) (client *dynamodb.Client, closeIdle func(), err error) {
	// The SDK keeps 10 idle connections, and would shake hands for every call above that.
	builder := awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) {
		t.MaxConnsPerHost, t.MaxIdleConns, t.MaxIdleConnsPerHost = poolSize, poolSize, poolSize
	})
	cfg, err := config.LoadDefaultConfig(ctx, config.WithRegion(c.Region), config.WithHTTPClient(builder))
	if err != nil {
		return nil, nil, fmt.Errorf("read the AWS configuration: %w", err)
	}
	if cfg.Region == "" {
		return nil, nil, errors.New("no AWS region is set: add region=NAME to the URL, or set AWS_REGION")
	}
	if withCABundle, ok := cfg.HTTPClient.(*awshttp.BuildableClient); ok {
		builder = withCABundle
	}
	// The SDK's own HTTP client cannot be closed. A redirect would resend a write.
	httpClient := &http.Client{
		Transport:     builder.GetTransport(),
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return dynamodb.NewFromConfig(cfg, func(o *dynamodb.Options) {
		o.HTTPClient = httpClient
		if c.Endpoint != "" {
			o.BaseEndpoint = &c.Endpoint
		}
	}), httpClient.CloseIdleConnections, nil
}
