// SPDX-License-Identifier: GPL-2.0

// The measurements of bench-locks and log-load, through etcd's own client:
//
//	latency COUNT        nanoseconds for each Mutex.Lock of a new name
//	cycle WIDTH SECONDS  locks and unlocks a second
//	hold NAME TTL        say "held", and sleep
//	put WIDTH SECONDS    puts a second, and then nanoseconds for some of them
//	leader               whether the local member leads
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/clientv3"
	"go.etcd.io/etcd/clientv3/concurrency"
)

const warmUp = 10

var background = context.Background()

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func number(index int) int {
	value, err := strconv.Atoi(os.Args[index])
	must(err)
	return value
}

func session(client *clientv3.Client, ttl int) *concurrency.Session {
	made, err := concurrency.NewSession(client, concurrency.WithTTL(ttl))
	must(err)
	return made
}

// lock returns how long the lock alone took.
func lock(owner *concurrency.Session, worker, serial int) time.Duration {
	mutex := concurrency.NewMutex(owner, fmt.Sprintf("/b%d-%d-%d", os.Getpid(), worker, serial))
	start := time.Now()
	must(mutex.Lock(background))
	took := time.Since(start)
	must(mutex.Unlock(background))
	return took
}

// repeat prints the rate, and returns the times of the first worker.
func repeat(work func(worker, serial int) time.Duration) []time.Duration {
	times := make([][]time.Duration, number(2))
	var workers sync.WaitGroup
	for serial := -warmUp; serial < 0; serial++ {
		work(0, serial)
	}
	start := time.Now()
	end := start.Add(time.Duration(number(3)) * time.Second)
	for worker := range times {
		workers.Add(1)
		go func(worker int) {
			defer workers.Done()
			for serial := 0; time.Now().Before(end); serial++ {
				times[worker] = append(times[worker], work(worker, serial))
			}
		}(worker)
	}
	workers.Wait()
	count := 0
	for _, some := range times {
		count += len(some)
	}
	fmt.Printf("%.1f\n", float64(count)/time.Since(start).Seconds())
	return times[0]
}

func main() {
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{"127.0.0.1:2379"}})
	must(err)
	switch os.Args[1] {
	case "latency":
		owner := session(client, 60)
		var lines []string
		for serial := -warmUp; serial < number(2); serial++ {
			lines = append(lines, fmt.Sprint(lock(owner, 0, serial).Nanoseconds()))
			time.Sleep(2 * time.Millisecond)
		}
		fmt.Println(strings.Join(lines[warmUp:], "\n"))
	case "cycle":
		owner := session(client, 60)
		repeat(func(worker, serial int) time.Duration { return lock(owner, worker, serial) })
	case "hold":
		owner := session(client, number(3))
		fmt.Println("waiting")
		must(concurrency.NewMutex(owner, os.Args[2]).Lock(background))
		fmt.Println("held")
		time.Sleep(10 * time.Minute)
	case "put":
		value := strings.Repeat("x", 64)
		for _, took := range repeat(func(worker, serial int) time.Duration {
			start := time.Now()
			_, err := client.Put(background, fmt.Sprintf("/p%d-%d", worker, serial), value)
			must(err)
			return time.Since(start)
		}) {
			fmt.Println(took.Nanoseconds())
		}
	case "leader":
		status, err := client.Status(background, "127.0.0.1:2379")
		must(err)
		fmt.Println(status.Leader == status.Header.MemberId)
	}
}
