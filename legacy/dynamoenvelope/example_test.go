package dynamoenvelope_test

import (
	"context"
	"fmt"
	"log"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/kms"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/dynamoenvelope"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func ExampleAdopter() {
	awsConfig := aws.Config{Region: "eu-west-1"} // in an app, from config.LoadDefaultConfig

	adopter, err := dynamoenvelope.Adopter(dynamoenvelope.Config{
		Secrets:  []secret.String{"the old app's cookie secret"},
		Table:    "old-sessions",
		DynamoDB: dynamodb.NewFromConfig(awsConfig),
		KMS:      kms.NewFromConfig(awsConfig),
	}, func(_ context.Context, old legacy.Session) (legacy.Mapped[struct{}], error) {
		var record struct{ Email string }
		err := old.Decode(&record)
		return legacy.Mapped[struct{}]{User: record.Email}, err
	})
	if err != nil {
		log.Fatal(err)
	}

	// AWS is first called when a request has a cookie with a good signature.
	keys, _ := keyring.Parse(keyring.Generate().Reveal())
	_, err = coatcheck.New(coatcheck.Config{Store: memstore.New(), Keys: keys}, coatcheck.WithAdopter(adopter))
	fmt.Println(err)
	// Output: <nil>
}
