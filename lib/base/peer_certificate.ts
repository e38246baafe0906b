/** The TLS certificate that a peer presented, after it has been verified. */
export interface PeerCertificate {
  /** The subject's common name (CN), if it has one. */
  readonly commonName: string | undefined;
  /** The DNS names among the subject's alternative names. */
  readonly dnsNames: readonly string[];
  /** The IP addresses among the subject's alternative names, in canonical form. */
  readonly ipAddresses: readonly string[];
  /** The URIs among the subject's alternative names, such as SPIFFE ids. */
  readonly uris: readonly string[];
  /** The SHA-256 fingerprint, as colon-separated hex. */
  readonly fingerprint256: string;
  /** The whole certificate, DER-encoded. */
  readonly raw: Uint8Array;
}
