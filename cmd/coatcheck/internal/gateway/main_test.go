package gateway_test

import (
	"flag"
	"os"
	"testing"
)

func TestMain(m *testing.M) {
	// The slow tests wait for something to expire, so more can run than there are cores.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}
