/**
 * The verbs (kinds of message) of Cassandra 5.0, with Cassandra's names and ids. A member of this
 * enum can be passed to any method that takes a verb. Most of these verbs have raw bytes as their
 * payload and reply; `TypedVerbs` lists the exceptions.
 */
export enum Verb {
  /** A request whose reply is `MUTATION_RSP`. */
  MUTATION_REQ = 0,
  /** A request whose reply is `HINT_RSP`. */
  HINT_REQ = 1,
  /** A request whose reply is `READ_REPAIR_RSP`. */
  READ_REPAIR_REQ = 2,
  /** A request whose reply is `READ_RSP`. */
  READ_REQ = 3,
  /**
   * The default reply to an application's verb. Before protocol version 12, it is also the reply to
   * most of Cassandra's verbs.
   */
  REQUEST_RSP = 4,
  /** A request whose reply is `BATCH_STORE_RSP`. */
  BATCH_STORE_REQ = 5,
  /** A request whose reply is `BATCH_REMOVE_RSP`. */
  BATCH_REMOVE_REQ = 6,
  /** A request whose reply is `RANGE_RSP`. */
  RANGE_REQ = 9,
  /** A one-way message for Cassandra's own tests. */
  _TEST_1 = 10,
  /** A one-way message for Cassandra's own tests. */
  _TEST_2 = 11,
  /** The first message of a gossip round. It is one-way. */
  GOSSIP_DIGEST_SYN = 14,
  /** The second message of a gossip round. It is one-way. */
  GOSSIP_DIGEST_ACK = 15,
  /** The third and last message of a gossip round. It is one-way. */
  GOSSIP_DIGEST_ACK2 = 16,
  /** A request whose reply is `SCHEMA_PUSH_RSP`. */
  SCHEMA_PUSH_REQ = 18,
  /** A request whose reply is `TRUNCATE_RSP`. */
  TRUNCATE_REQ = 19,
  /** Asks for the UUID of a Cassandra node's schema. */
  SCHEMA_VERSION_REQ = 20,
  /** A request whose reply is `REPLICATION_DONE_RSP`. */
  REPLICATION_DONE_REQ = 22,
  /** Before protocol version 12, the reply to an urgent request that succeeded. */
  INTERNAL_RSP = 23,
  /** A request whose reply is `COUNTER_MUTATION_RSP`. */
  COUNTER_MUTATION_REQ = 24,
  /** A request whose reply is `SNAPSHOT_RSP`. */
  SNAPSHOT_REQ = 27,
  /** A request whose reply is `SCHEMA_PULL_RSP`. */
  SCHEMA_PULL_REQ = 28,
  /** A one-way message that announces that a Cassandra node is shutting down. */
  GOSSIP_SHUTDOWN = 29,
  /** A one-way verb that Cassandra reserves for tracing. */
  _TRACE = 30,
  /**
   * Asks whether a node is alive, on the urgent connection. Every node answers it, with no handler
   * needed.
   */
  ECHO_REQ = 31,
  /** A request whose reply is `PAXOS_PREPARE_RSP`. */
  PAXOS_PREPARE_REQ = 33,
  /** A request whose reply is `PAXOS_PROPOSE_RSP`. */
  PAXOS_PROPOSE_REQ = 34,
  /** A request whose reply is `PAXOS_COMMIT_RSP`. */
  PAXOS_COMMIT_REQ = 35,
  /**
   * Asks for a reply on the connection type that the payload names. Every node answers it, with no
   * handler needed.
   */
  PING_REQ = 37,
  /** A request whose reply is `MUTATION_RSP`. */
  PAXOS2_COMMIT_REMOTE_REQ = 38,
  /** An unused reply verb: `PAXOS2_COMMIT_REMOTE_REQ` is answered by `MUTATION_RSP`. */
  PAXOS2_COMMIT_REMOTE_RSP = 39,
  /** A request whose reply is `PAXOS2_PREPARE_RSP`. */
  PAXOS2_PREPARE_REQ = 40,
  /** A request whose reply is `PAXOS2_PREPARE_REFRESH_RSP`. */
  PAXOS2_PREPARE_REFRESH_REQ = 41,
  /** A request whose reply is `PAXOS2_PROPOSE_RSP`. */
  PAXOS2_PROPOSE_REQ = 42,
  /** A request whose reply is `PAXOS2_COMMIT_AND_PREPARE_RSP`. */
  PAXOS2_COMMIT_AND_PREPARE_REQ = 43,
  /** A request whose reply is `PAXOS2_REPAIR_RSP`. */
  PAXOS2_REPAIR_REQ = 44,
  /** A request whose reply is `PAXOS2_CLEANUP_START_PREPARE_RSP`. */
  PAXOS2_CLEANUP_START_PREPARE_REQ = 45,
  /** A request whose reply is `PAXOS2_CLEANUP_RSP`. */
  PAXOS2_CLEANUP_REQ = 46,
  /** A request whose reply is `PAXOS2_CLEANUP_FINISH_PREPARE_RSP`. */
  PAXOS2_CLEANUP_FINISH_PREPARE_REQ = 47,
  /** A request whose reply is `PAXOS2_CLEANUP_COMPLETE_RSP`. */
  PAXOS2_CLEANUP_COMPLETE_REQ = 48,
  /**
   * A one-way verb that Cassandra does not send. Cassandra uses the id to count the samples that it
   * drops while it profiles its busiest partitions, as for `nodetool toppartitions`.
   */
  _SAMPLE = 49,
  /** The reply to `PAXOS2_PREPARE_REQ`. */
  PAXOS2_PREPARE_RSP = 50,
  /** The reply to `PAXOS2_PREPARE_REFRESH_REQ`. */
  PAXOS2_PREPARE_REFRESH_RSP = 51,
  /** The reply to `PAXOS2_PROPOSE_REQ`. */
  PAXOS2_PROPOSE_RSP = 52,
  /** The reply to `PAXOS2_COMMIT_AND_PREPARE_REQ`. */
  PAXOS2_COMMIT_AND_PREPARE_RSP = 53,
  /** The reply to `PAXOS2_REPAIR_REQ`. */
  PAXOS2_REPAIR_RSP = 54,
  /** The reply to `PAXOS2_CLEANUP_START_PREPARE_REQ`. */
  PAXOS2_CLEANUP_START_PREPARE_RSP = 55,
  /** The reply to `PAXOS2_CLEANUP_REQ`. */
  PAXOS2_CLEANUP_RSP = 56,
  /** A one-way message, despite its name. */
  PAXOS2_CLEANUP_RSP2 = 57,
  /** The reply to `PAXOS2_CLEANUP_FINISH_PREPARE_REQ`. */
  PAXOS2_CLEANUP_FINISH_PREPARE_RSP = 58,
  /** The reply to `PAXOS2_CLEANUP_COMPLETE_REQ`. */
  PAXOS2_CLEANUP_COMPLETE_RSP = 59,
  /** The reply to `MUTATION_REQ` and `PAXOS2_COMMIT_REMOTE_REQ`. */
  MUTATION_RSP = 60,
  /** The reply to `HINT_REQ`. */
  HINT_RSP = 61,
  /** The reply to `READ_REPAIR_REQ`. */
  READ_REPAIR_RSP = 62,
  /** The reply to `READ_REQ`. */
  READ_RSP = 63,
  /** The reply to `BATCH_STORE_REQ`. */
  BATCH_STORE_RSP = 65,
  /** The reply to `BATCH_REMOVE_REQ`. */
  BATCH_REMOVE_RSP = 66,
  /** The reply to `RANGE_REQ`. */
  RANGE_RSP = 69,
  /** The reply to `TRUNCATE_REQ`. */
  TRUNCATE_RSP = 79,
  /** The reply to `SCHEMA_VERSION_REQ`. */
  SCHEMA_VERSION_RSP = 80,
  /** The reply to `REPLICATION_DONE_REQ`. */
  REPLICATION_DONE_RSP = 82,
  /** The reply to `COUNTER_MUTATION_REQ`. */
  COUNTER_MUTATION_RSP = 84,
  /** The reply to `SNAPSHOT_REQ`. */
  SNAPSHOT_RSP = 87,
  /** The reply to `SCHEMA_PULL_REQ`. */
  SCHEMA_PULL_RSP = 88,
  /** The reply to `ECHO_REQ`. */
  ECHO_RSP = 91,
  /** The reply to `PAXOS_PREPARE_REQ`. */
  PAXOS_PREPARE_RSP = 93,
  /** The reply to `PAXOS_PROPOSE_REQ`. */
  PAXOS_PROPOSE_RSP = 94,
  /** The reply to `PAXOS_COMMIT_REQ`. */
  PAXOS_COMMIT_RSP = 95,
  /** The reply to `PING_REQ`. */
  PING_RSP = 97,
  /** The reply to `SCHEMA_PUSH_REQ`. */
  SCHEMA_PUSH_RSP = 98,
  /** The reply to any request that failed. */
  FAILURE_RSP = 99,
  /** The reply to each of Cassandra's repair messages, such as `VALIDATION_REQ`. */
  REPAIR_RSP = 100,
  /** A request whose reply is `REPAIR_RSP`. */
  VALIDATION_REQ = 101,
  /** A request, despite its name. Its reply is `REPAIR_RSP`. */
  VALIDATION_RSP = 102,
  /** A request whose reply is `REPAIR_RSP`. */
  SYNC_REQ = 103,
  /** A request, despite its name. Its reply is `REPAIR_RSP`. */
  SYNC_RSP = 104,
  /** A request whose reply is `REPAIR_RSP`. */
  PREPARE_MSG = 105,
  /** A request whose reply is `REPAIR_RSP`. */
  SNAPSHOT_MSG = 106,
  /** A request whose reply is `REPAIR_RSP`. */
  CLEANUP_MSG = 107,
  /** A request whose reply is `REPAIR_RSP`. */
  PREPARE_CONSISTENT_REQ = 108,
  /** A request, despite its name. Its reply is `REPAIR_RSP`. */
  PREPARE_CONSISTENT_RSP = 109,
  /** A request whose reply is `REPAIR_RSP`. */
  FINALIZE_PROPOSE_MSG = 110,
  /** A request whose reply is `REPAIR_RSP`. */
  FINALIZE_PROMISE_MSG = 111,
  /** A request whose reply is `REPAIR_RSP`. */
  FINALIZE_COMMIT_MSG = 112,
  /** A request whose reply is `REPAIR_RSP`. */
  FAILED_SESSION_MSG = 113,
  /** A request whose reply is `REPAIR_RSP`. */
  STATUS_REQ = 114,
  /** A request, despite its name. Its reply is `REPAIR_RSP`. */
  STATUS_RSP = 115,
  /** A one-way placeholder at the top of Cassandra's range of custom verb ids. */
  UNUSED_CUSTOM_VERB = 16383,
}
