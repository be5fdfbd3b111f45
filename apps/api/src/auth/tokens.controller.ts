import { Body, Controller, Delete, Get, Param, Post, Query } from '@nestjs/common';
import { ApiCreatedResponse, ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { NAME_PIPE } from '../http/fields.js';
import { PageQuery } from '../http/paging.js';
import { Needs } from './caller.js';
import { NewTokenDto, RevokeQuery, TokenDto, TokenPageDto, TokenRequestDto } from './token.dto.js';
import { TokensService } from './tokens.service.js';

@ApiTags('access')
@Controller('v1/tokens')
@Needs('fleet admin')
export class TokensController {
  constructor(private readonly tokens: TokensService) {}

  @Get()
  @ApiOperation({ summary: 'List the tokens, by name' })
  @ApiOkResponse({ type: TokenPageDto })
  list(@Query() query: PageQuery): Promise<TokenPageDto> {
    return this.tokens.list(query);
  }

  @Post()
  @ApiOperation({ summary: 'Make a token' })
  @ApiCreatedResponse({ type: NewTokenDto })
  create(@Body() body: TokenRequestDto): Promise<NewTokenDto> {
    return this.tokens.create(body);
  }

  @Delete(':name')
  @ApiOperation({ summary: 'Revoke a token' })
  @ApiOkResponse({ type: TokenDto })
  revoke(@Param('name', NAME_PIPE) name: string, @Query() query: RevokeQuery): Promise<TokenDto> {
    return this.tokens.revoke(name, query.keepLastAdmin === 'true');
  }
}
