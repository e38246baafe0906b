package org.apache.cassandra.net;

import java.io.IOException;

import org.apache.cassandra.service.CassandraDaemon;

/** Starts an unmodified node, and ends it when standard input ends, so that it outlives no test. */
public final class Daemon {
    public static void main(String[] args) throws IOException {
        CassandraDaemon.main(args);
        System.out.println("ready");
        System.in.readAllBytes();
        Runtime.getRuntime().halt(0);
    }
}
