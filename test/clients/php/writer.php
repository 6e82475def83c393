<?php
// Pushes numbers with phpredis. See service_linux_test.go for its orders and reports.

$reports = fopen("php://fd/3", "w");
$url = parse_url(getenv("REDIS_URL"));
$redis = new Redis();
$redis->connect($url["host"], $url["port"]);

function write(Redis $redis, int $id): mixed
{
    return match ($id % 3) {
        0 => $redis->rPush("writes", $id),
        1 => $redis->eval("return redis.call('RPUSH', KEYS[1], ARGV[1])", ["writes", $id], 1),
        2 => $redis->multi()->rPush("writes", $id)->exec()[0] ?? false,
    };
}

fwrite($reports, "ready\n");
while (fscanf(STDIN, "%d %d", $client, $id) === 2) {
    // phpredis throws some errors, and returns false for others.
    try {
        $redis->clearLastError();
        $outcome = write($redis, $id) ? "accepted $id" : "refused $id false: " . $redis->getLastError();
    } catch (RedisException $error) {
        $outcome = "refused $id " . $error->getMessage();
    }
    fwrite($reports, strtr($outcome, "\n", " ") . "\n");
}
