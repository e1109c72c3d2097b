package dynamostore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/coatcheck/coatcheck/internal/storeurl/dynamourl"
)

var errNoTable = errors.New(`the table does not exist in this region: run "coatcheck store init"`)

// describeTable returns the table's status, if its keys are the layout's.
func (s *Store) describeTable(ctx context.Context) (types.TableStatus, error) {
	out, err := s.client.DescribeTable(ctx, &dynamodb.DescribeTableInput{TableName: &s.layout.Table}, s.reads)
	switch {
	case is[*types.ResourceNotFoundException](err):
		return "", errNoTable
	case is[*smithyhttp.RequestSendError](err), errors.Is(err, context.DeadlineExceeded):
		return "", fmt.Errorf("cannot reach the server: %w", err)
	case is[*retry.MaxAttemptsError](err):
		return "", fmt.Errorf("the server is failing: %w", err)
	case err != nil:
		return "", fmt.Errorf("check the AWS credentials, and their policy against deploy/aws: %w", err)
	case out.Table == nil:
		return "", errors.New("the endpoint does not answer as DynamoDB does")
	}
	keys := map[types.KeyType]string{}
	for _, key := range out.Table.KeySchema {
		if slices.ContainsFunc(out.Table.AttributeDefinitions, func(d types.AttributeDefinition) bool {
			return aws.ToString(d.AttributeName) == aws.ToString(key.AttributeName) && d.AttributeType == types.ScalarAttributeTypeS
		}) {
			keys[key.KeyType] = aws.ToString(key.AttributeName)
		}
	}
	partition, sort := keys[types.KeyTypeHash], keys[types.KeyTypeRange]
	if partition == "" || sort == "" {
		return "", errors.New("the table needs a partition key and a sort key, both strings: use another table")
	}
	if partition != s.layout.PartitionKey || sort != s.layout.SortKey {
		return "", fmt.Errorf("the table's keys have other names: add partition_key=%s&sort_key=%s to the URL", partition, sort)
	}
	return out.Table.TableStatus, nil
}

func (s *Store) initTable(ctx context.Context) error {
	status, err := s.describeTable(ctx)
	if errors.Is(err, errNoTable) {
		status, err = types.TableStatusCreating, s.createTable(ctx)
	}
	for pause := 50 * time.Millisecond; err == nil && status == types.TableStatusCreating; pause = min(2*pause, 2*time.Second) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return fmt.Errorf("the table is still being made: %w", ctx.Err())
		}
		// DescribeTable is eventually consistent, and may not know a new table yet.
		status, err = s.describeTable(ctx)
		if errors.Is(err, errNoTable) {
			status, err = types.TableStatusCreating, nil
		}
	}
	if err != nil {
		return err
	}
	return s.enableTTL(ctx)
}

func (s *Store) createTable(ctx context.Context) error {
	_, err := s.client.CreateTable(ctx, &dynamodb.CreateTableInput{
		TableName:   &s.layout.Table,
		BillingMode: types.BillingModePayPerRequest,
		KeySchema: []types.KeySchemaElement{
			{AttributeName: &s.layout.PartitionKey, KeyType: types.KeyTypeHash},
			{AttributeName: &s.layout.SortKey, KeyType: types.KeyTypeRange},
		},
		AttributeDefinitions: []types.AttributeDefinition{
			{AttributeName: &s.layout.PartitionKey, AttributeType: types.ScalarAttributeTypeS},
			{AttributeName: &s.layout.SortKey, AttributeType: types.ScalarAttributeTypeS},
		},
	})
	if is[*types.ResourceInUseException](err) {
		return nil // another Init came first
	}
	return err
}

// enableTTL looks first, since DynamoDB refuses to turn TTL on twice.
func (s *Store) enableTTL(ctx context.Context) error {
	if on, err := s.hasTTL(ctx); on || err != nil {
		return err
	}
	_, err := s.client.UpdateTimeToLive(ctx, &dynamodb.UpdateTimeToLiveInput{
		TableName:               &s.layout.Table,
		TimeToLiveSpecification: &types.TimeToLiveSpecification{AttributeName: &s.layout.TTLAttribute, Enabled: new(true)},
	})
	refusal, ok := errors.AsType[smithy.APIError](err)
	lacksTTL := ok && refusal.ErrorCode() == "UnknownOperationException" // only an emulator does
	if err == nil || lacksTTL {
		return nil
	}
	if on, _ := s.hasTTL(ctx); on {
		return nil // another Init came first
	}
	return fmt.Errorf("turn TTL on: %w", err)
}

func (s *Store) hasTTL(ctx context.Context) (bool, error) {
	out, err := s.client.DescribeTimeToLive(ctx, &dynamodb.DescribeTimeToLiveInput{TableName: &s.layout.Table})
	if err != nil {
		return false, err
	}
	ttl := out.TimeToLiveDescription
	if !dynamourl.IsTTLOn(ttl) {
		return false, nil
	}
	if name := aws.ToString(ttl.AttributeName); name != s.layout.TTLAttribute {
		return false, fmt.Errorf("the table expires items by another attribute: add ttl_attribute=%s to the URL", name)
	}
	return true, nil
}
