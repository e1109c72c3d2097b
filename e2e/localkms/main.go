// Command localkms serves the local-kms emulator on loopback, for tests.
//
// The emulator's own command listens on every address. It also needs version 1
// of the AWS SDK, which this module keeps out of coatcheck's.
package main

import (
	"flag"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/nsmithuk/local-kms/src"
	"github.com/nsmithuk/local-kms/src/config"
	"github.com/nsmithuk/local-kms/src/data"
)

func main() {
	port := flag.String("port", "4599", "the port to listen on, at 127.0.0.1")
	dir := flag.String("dir", "", "the directory that keeps the keys (required)")
	flag.Parse()
	if *dir == "" {
		log.Fatal("-dir is required")
	}

	config.AWSRegion, config.AWSAccountId = "us-east-1", "111122223333"
	db := data.NewDatabase(*dir)
	server := &http.Server{
		Addr:              net.JoinHostPort("127.0.0.1", *port),
		Handler:           http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { src.HandleRequest(w, r, db) }),
		ReadHeaderTimeout: time.Minute,
	}
	log.Fatal(server.ListenAndServe())
}
