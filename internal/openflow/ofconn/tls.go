package ofconn

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
)

// TLSFiles names the PEM files of mutual TLS.
type TLSFiles struct {
	Cert string `yaml:"cert" placeholder:"FILE" help:"Our certificate, for ssl: and pssl: addresses."`
	Key  string `yaml:"key" placeholder:"FILE" help:"The private key of that certificate."`
	CA   string `yaml:"ca" placeholder:"FILE" name:"ca" help:"The authority that must have signed the peer's certificate."`
}

// Config loads the files. It returns nil if none is named.
//
// As in Open vSwitch, a peer is trusted if the authority signed its
// certificate. Host names are not compared, since switches' certificates
// seldom carry one.
func (f TLSFiles) Config() (*tls.Config, error) {
	if f == (TLSFiles{}) {
		return nil, nil
	}
	if f.Cert == "" || f.Key == "" || f.CA == "" {
		return nil, errors.New("OpenFlow over TLS is mutual: name a certificate, its key and the peer's authority")
	}
	pair, err := tls.LoadX509KeyPair(f.Cert, f.Key)
	if err != nil {
		return nil, fmt.Errorf("loading %s and %s: %w", f.Cert, f.Key, err)
	}
	pem, err := os.ReadFile(f.CA)
	if err != nil {
		return nil, err
	}
	authority := x509.NewCertPool()
	if !authority.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", f.CA)
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS12,
		Certificates: []tls.Certificate{pair},
		ClientAuth:   tls.RequireAnyClientCert,
		// VerifyConnection takes the place of the built-in check, at both ends.
		InsecureSkipVerify: true,
		VerifyConnection:   func(s tls.ConnectionState) error { return verify(s.PeerCertificates, authority) },
	}, nil
}

func verify(chain []*x509.Certificate, authority *x509.CertPool) error {
	if len(chain) == 0 {
		return errors.New("the peer sent no certificate")
	}
	between := x509.NewCertPool()
	for _, c := range chain[1:] {
		between.AddCert(c)
	}
	_, err := chain[0].Verify(x509.VerifyOptions{
		Roots: authority, Intermediates: between, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	return err
}
