package serve

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"tailor/internal/bus"
)

// A monitor serves the status page, /metrics and /healthz.
type monitor struct{ listener net.Listener }

func listenMonitor(address string) (*monitor, error) {
	l, err := net.Listen("tcp", bus.Loopback(address))
	if err != nil {
		return nil, fmt.Errorf("--metrics: %w", err)
	}
	return &monitor{l}, nil
}

func (m *monitor) serve(ctx context.Context, s *Server) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.servePage)
	series := promhttp.HandlerFor(s.meter.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		s.listSwitches(r.Context())
		series.ServeHTTP(w, r)
	})
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if problem := s.unhealthy(); problem != "" {
			http.Error(w, problem, http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute}
	context.AfterFunc(ctx, func() { server.Close() })
	if err := server.Serve(m.listener); ctx.Err() == nil {
		s.log.Error().Err(err).Msg("metrics are no longer served")
	}
}
