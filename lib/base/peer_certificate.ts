/** A peer's verified certificate. */
export interface PeerCertificate {
  /** The subject's common name. */
  readonly commonName: string | undefined;
  /** The DNS names among the subject's alternative names. */
  readonly dnsNames: readonly string[];
  /** The IP addresses among them, in canonical form. */
  readonly ipAddresses: readonly string[];
  /** The URIs among them, such as SPIFFE ids. */
  readonly uris: readonly string[];
  /** The SHA-256 fingerprint, as colon-separated hex. */
  readonly fingerprint256: string;
  /** The certificate in DER form. */
  readonly raw: Uint8Array;
}
