package dynamostore

import (
	"math/rand/v2"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
)

// A request is waiting, so all attempts fit in about a second. The SDK's own
// pauses can be longer than that.
const (
	maxAttempts  = 6
	firstBackoff = 25 * time.Millisecond
)

// retryReads retries whatever the SDK would.
func retryReads() func(*dynamodb.Options) { return retrying(retry.DefaultRetryables) }

// retryWrites retries only throttling, which means "not applied". After a lost
// reply or a 500, a second attempt could report a conflict for a write that won.
func retryWrites() func(*dynamodb.Options) {
	return retrying([]retry.IsErrorRetryable{retry.RetryableErrorCode{Codes: retry.DefaultThrottleErrorCodes}})
}

func retrying(retryable []retry.IsErrorRetryable) func(*dynamodb.Options) {
	retryer := retry.NewStandard(func(o *retry.StandardOptions) {
		o.Retryables = retryable
		o.MaxAttempts = maxAttempts
		o.RateLimiter = ratelimit.None
		o.Backoff = retry.BackoffDelayerFunc(func(attempt int, _ error) (time.Duration, error) {
			return rand.N(firstBackoff << max(attempt-1, 0)), nil //nolint:gosec // jitter
		})
	})
	return func(o *dynamodb.Options) { o.Retryer = retryer }
}
