package storetest_test

import (
	"testing"

	"github.com/coatcheck/coatcheck/store/memstore"
	"github.com/coatcheck/coatcheck/store/storetest"
)

func ExampleRun() {
	// In a back end's tests, this is func TestContract.
	_ = func(t *testing.T) {
		storetest.Run(t, memstore.New())
	}
}
