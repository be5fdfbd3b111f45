import { Controller, Get, Module } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiProperty, ApiTags } from '@nestjs/swagger';

import { formatPublicKey } from '#workflows/signing';

import { Foundation } from '../foundation.module.js';

class ServerKeyDto {
  @ApiProperty({ description: 'The value for `serverKey` in an agent file.' })
  key!: string;

  @ApiProperty({ example: 'ed25519' })
  algorithm!: string;
}

@ApiTags('agents')
@Controller('v1/server-key')
class ServerKeyController {
  constructor(private readonly foundation: Foundation) {}

  @Get()
  @ApiOperation({ summary: 'The public key with which agents check their jobs' })
  @ApiOkResponse({ type: ServerKeyDto })
  get(): ServerKeyDto {
    return { key: formatPublicKey(this.foundation.signingKey), algorithm: 'ed25519' };
  }
}

@Module({ controllers: [ServerKeyController] })
export class ServerKeyModule {}
