/** Cassandra 5.0's verbs, by its names and ids. A member can stand wherever a verb is taken. */
export enum Verb {
  /** Answered by `MUTATION_RSP`. */
  MUTATION_REQ = 0,
  /** Answered by `HINT_RSP`. */
  HINT_REQ = 1,
  /** Answered by `READ_REPAIR_RSP`. */
  READ_REPAIR_REQ = 2,
  /** Answered by `READ_RSP`. */
  READ_REQ = 3,
  /** The reply to an application verb, and to most verbs before version 12. */
  REQUEST_RSP = 4,
  /** Answered by `BATCH_STORE_RSP`. */
  BATCH_STORE_REQ = 5,
  /** Answered by `BATCH_REMOVE_RSP`. */
  BATCH_REMOVE_REQ = 6,
  /** Answered by `RANGE_RSP`. */
  RANGE_REQ = 9,
  /** One-way. */
  _TEST_1 = 10,
  /** One-way. */
  _TEST_2 = 11,
  /** Opens a gossip round. */
  GOSSIP_DIGEST_SYN = 14,
  /** The second step of a gossip round. */
  GOSSIP_DIGEST_ACK = 15,
  /** The last step of a gossip round. */
  GOSSIP_DIGEST_ACK2 = 16,
  /** Answered by `SCHEMA_PUSH_RSP`. */
  SCHEMA_PUSH_REQ = 18,
  /** Answered by `TRUNCATE_RSP`. */
  TRUNCATE_REQ = 19,
  /** Asks for the UUID of a Cassandra node's schema. */
  SCHEMA_VERSION_REQ = 20,
  /** Answered by `REPLICATION_DONE_RSP`. */
  REPLICATION_DONE_REQ = 22,
  /** The reply to urgent verbs, unless they fail, before version 12. */
  INTERNAL_RSP = 23,
  /** Answered by `COUNTER_MUTATION_RSP`. */
  COUNTER_MUTATION_REQ = 24,
  /** Answered by `SNAPSHOT_RSP`. */
  SNAPSHOT_REQ = 27,
  /** Answered by `SCHEMA_PULL_RSP`. */
  SCHEMA_PULL_REQ = 28,
  /** One-way. */
  GOSSIP_SHUTDOWN = 29,
  /** One-way. */
  _TRACE = 30,
  /** Asks whether a node is alive, on the urgent connection. Answered by default. */
  ECHO_REQ = 31,
  /** Answered by `PAXOS_PREPARE_RSP`. */
  PAXOS_PREPARE_REQ = 33,
  /** Answered by `PAXOS_PROPOSE_RSP`. */
  PAXOS_PROPOSE_REQ = 34,
  /** Answered by `PAXOS_COMMIT_RSP`. */
  PAXOS_COMMIT_REQ = 35,
  /** Asks for a reply on the connection that the payload names. Answered by default. */
  PING_REQ = 37,
  /** Answered by `MUTATION_RSP`. */
  PAXOS2_COMMIT_REMOTE_REQ = 38,
  /** A reply. */
  PAXOS2_COMMIT_REMOTE_RSP = 39,
  /** Answered by `PAXOS2_PREPARE_RSP`. */
  PAXOS2_PREPARE_REQ = 40,
  /** Answered by `PAXOS2_PREPARE_REFRESH_RSP`. */
  PAXOS2_PREPARE_REFRESH_REQ = 41,
  /** Answered by `PAXOS2_PROPOSE_RSP`. */
  PAXOS2_PROPOSE_REQ = 42,
  /** Answered by `PAXOS2_COMMIT_AND_PREPARE_RSP`. */
  PAXOS2_COMMIT_AND_PREPARE_REQ = 43,
  /** Answered by `PAXOS2_REPAIR_RSP`. */
  PAXOS2_REPAIR_REQ = 44,
  /** Answered by `PAXOS2_CLEANUP_START_PREPARE_RSP`. */
  PAXOS2_CLEANUP_START_PREPARE_REQ = 45,
  /** Answered by `PAXOS2_CLEANUP_RSP`. */
  PAXOS2_CLEANUP_REQ = 46,
  /** Answered by `PAXOS2_CLEANUP_FINISH_PREPARE_RSP`. */
  PAXOS2_CLEANUP_FINISH_PREPARE_REQ = 47,
  /** Answered by `PAXOS2_CLEANUP_COMPLETE_RSP`. */
  PAXOS2_CLEANUP_COMPLETE_REQ = 48,
  /** One-way. */
  _SAMPLE = 49,
  /** A reply. */
  PAXOS2_PREPARE_RSP = 50,
  /** A reply. */
  PAXOS2_PREPARE_REFRESH_RSP = 51,
  /** A reply. */
  PAXOS2_PROPOSE_RSP = 52,
  /** A reply. */
  PAXOS2_COMMIT_AND_PREPARE_RSP = 53,
  /** A reply. */
  PAXOS2_REPAIR_RSP = 54,
  /** A reply. */
  PAXOS2_CLEANUP_START_PREPARE_RSP = 55,
  /** A reply. */
  PAXOS2_CLEANUP_RSP = 56,
  /** One-way. */
  PAXOS2_CLEANUP_RSP2 = 57,
  /** A reply. */
  PAXOS2_CLEANUP_FINISH_PREPARE_RSP = 58,
  /** A reply. */
  PAXOS2_CLEANUP_COMPLETE_RSP = 59,
  /** A reply. */
  MUTATION_RSP = 60,
  /** A reply. */
  HINT_RSP = 61,
  /** A reply. */
  READ_REPAIR_RSP = 62,
  /** A reply. */
  READ_RSP = 63,
  /** A reply. */
  BATCH_STORE_RSP = 65,
  /** A reply. */
  BATCH_REMOVE_RSP = 66,
  /** A reply. */
  RANGE_RSP = 69,
  /** A reply. */
  TRUNCATE_RSP = 79,
  /** A reply. */
  SCHEMA_VERSION_RSP = 80,
  /** A reply. */
  REPLICATION_DONE_RSP = 82,
  /** A reply. */
  COUNTER_MUTATION_RSP = 84,
  /** A reply. */
  SNAPSHOT_RSP = 87,
  /** A reply. */
  SCHEMA_PULL_RSP = 88,
  /** A reply. */
  ECHO_RSP = 91,
  /** A reply. */
  PAXOS_PREPARE_RSP = 93,
  /** A reply. */
  PAXOS_PROPOSE_RSP = 94,
  /** A reply. */
  PAXOS_COMMIT_RSP = 95,
  /** A reply. */
  PING_RSP = 97,
  /** A reply. */
  SCHEMA_PUSH_RSP = 98,
  /** The reply to any request that failed. */
  FAILURE_RSP = 99,
  /** A reply. */
  REPAIR_RSP = 100,
  /** Answered by `REPAIR_RSP`. */
  VALIDATION_REQ = 101,
  /** Answered by `REPAIR_RSP`. */
  VALIDATION_RSP = 102,
  /** Answered by `REPAIR_RSP`. */
  SYNC_REQ = 103,
  /** Answered by `REPAIR_RSP`. */
  SYNC_RSP = 104,
  /** Answered by `REPAIR_RSP`. */
  PREPARE_MSG = 105,
  /** Answered by `REPAIR_RSP`. */
  SNAPSHOT_MSG = 106,
  /** Answered by `REPAIR_RSP`. */
  CLEANUP_MSG = 107,
  /** Answered by `REPAIR_RSP`. */
  PREPARE_CONSISTENT_REQ = 108,
  /** Answered by `REPAIR_RSP`. */
  PREPARE_CONSISTENT_RSP = 109,
  /** Answered by `REPAIR_RSP`. */
  FINALIZE_PROPOSE_MSG = 110,
  /** Answered by `REPAIR_RSP`. */
  FINALIZE_PROMISE_MSG = 111,
  /** Answered by `REPAIR_RSP`. */
  FINALIZE_COMMIT_MSG = 112,
  /** Answered by `REPAIR_RSP`. */
  FAILED_SESSION_MSG = 113,
  /** Answered by `REPAIR_RSP`. */
  STATUS_REQ = 114,
  /** Answered by `REPAIR_RSP`. */
  STATUS_RSP = 115,
  /** One-way. */
  UNUSED_CUSTOM_VERB = 16383,
}
