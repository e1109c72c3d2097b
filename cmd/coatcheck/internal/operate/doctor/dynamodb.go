package doctor

import (
	"context"
	"net/url"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"

	"github.com/coatcheck/coatcheck/internal/storeurl/dynamourl"
)

func inspectDynamoDB(ctx context.Context, rawURL string) []Finding {
	config, err := dynamourl.Parse(rawURL)
	if err != nil {
		return failed("store", err)
	}
	client, closeIdle, err := config.NewClient(ctx)
	if err != nil {
		return failed("store", err)
	}
	defer closeIdle()

	tls := checkTLS("", true, "")
	if endpoint, err := url.Parse(aws.ToString(client.Options().BaseEndpoint)); err == nil && endpoint.Scheme == "http" {
		tls = checkTLS(endpoint.Hostname(), false, "use an https:// endpoint")
	}
	return []Finding{tls, inspectTTL(ctx, client, config), inspectRegions(ctx, client, config)}
}

func inspectRegions(ctx context.Context, client *dynamodb.Client, config *dynamourl.Config) Finding {
	const subject = "DynamoDB replication"
	out, err := client.DescribeTable(ctx, &dynamodb.DescribeTableInput{TableName: &config.Table})
	switch {
	case err != nil:
		return Finding{Fail, subject, "cannot be read: " + err.Error(), "allow dynamodb:DescribeTable"}
	case out.Table == nil, len(out.Table.Replicas) == 0 && aws.ToString(out.Table.GlobalTableVersion) == "":
		return Finding{OK, subject, "the table is in one region", ""}
	}
	return Finding{
		Fail, subject, "a global table: a write in another region can undo a logout, or spend a refresh token twice",
		"use a table that has no replicas",
	}
}

func inspectTTL(ctx context.Context, client *dynamodb.Client, config *dynamourl.Config) Finding {
	const subject = "DynamoDB TTL"
	out, err := client.DescribeTimeToLive(ctx, &dynamodb.DescribeTimeToLiveInput{TableName: &config.Table})
	if err != nil {
		return Finding{Warn, subject, "cannot be read: " + err.Error(), "allow dynamodb:DescribeTimeToLive"}
	}
	ttl := out.TimeToLiveDescription
	if !dynamourl.IsTTLOn(ttl) {
		return Finding{Warn, subject, "off: expired records are ignored, but never deleted", `run "coatcheck store init"`}
	}
	if name := aws.ToString(ttl.AttributeName); name != config.TTLAttribute {
		return Finding{Warn, subject, "on another attribute, so our records are never deleted", "add ttl_attribute=" + name + " to the URL"}
	}
	return Finding{OK, subject, "on", ""}
}
