// Package simulation checks the six promises under faults. It has only tests.
//
// Each seed runs three replicas of three apps for 20 minutes of fake time.
// Devices sign in, update, refresh and sign out, while the store and the
// provider delay, fail and lose replies, replicas crash, an operator rotates
// the keys, and a thief replays every cookie that an ended session ever had.
// Clocks differ by 60 seconds. Every response is checked against a model of
// what has been acknowledged.
//
//	go test ./internal/simulation -seeds 10000
//
// A seed fixes the plan, the faults, the ids and the retry jitter. It cannot fix
// preemption or the order of timers that are due at one instant, and -race
// shuffles the scheduler. So to see a failure again, repeat its seed:
//
//	go test ./internal/simulation -seed 42 -count 20
package simulation
